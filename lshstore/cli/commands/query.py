from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import click

import lshstore
from lshstore.cli import ids, options, results, terminal
from lshstore.errors import InvalidInputError

if TYPE_CHECKING:
    from lshstore.files.feed import Feed
    from lshstore.files.reader import Reading

_HITS_AT_ONCE = 20_000  # bounds the memory of results that wait to be written
_QUERIES_BETWEEN_REPORTS = 256
_FIRST_K, _GROWTH = 64, 16  # of an exact search within a radius

Answer = dict[str, Any]


@click.command()
@options.index_argument
@click.argument("files", metavar="[FILE...]", nargs=-1, type=options.PATH)
@click.option("--id", "typed", metavar="ID", multiple=True, help="Ask with this stored point, and leave it out.")
@click.option("--text", "texts", multiple=True, help="Ask with this text, or this hash or vector as typed.")
@click.option("-k", type=click.IntRange(1), help="How many neighbours.  [default: 10; with --radius, all]")
@click.option("--recall", type=float, help="The share of the true k nearest to aim for.  [default: 0.9]")
@click.option("--radius", type=float, help="Find the points within this distance.")
@click.option("--near", is_flag=True, help="Find one point within c × r, if any lies within the index's r.")
@click.option("--exact", is_flag=True, help="Miss nothing, however long it takes.")
@options.where
@options.output_format
@options.file_options
def query(
    index_path: str,
    files: tuple[str, ...],
    typed: tuple[str, ...],
    texts: tuple[str, ...],
    form: str,
    file_options: dict[str, Any],
    **asked: Any,
) -> None:
    """Find the neighbours of points in files, or of one.

    Queries are numbered from 0, and hits come nearest first. `-` is standard input. --id and --text may be repeated.

    \b
    Examples:
      lshstore query notes.lsh questions.npy -k 5 --where '{"lang": "en"}'
      lshstore query notes.lsh --id 17
      lshstore query seen.lsh --text 8f373714acfcf4d0 --radius 6 --format json
    """
    from lshstore.files import where
    from lshstore.files.feed import Feed

    search = _Search(**asked)
    if sum(map(bool, (files, typed, texts))) != 1:
        raise click.UsageError("Give the queries in one way: as FILE, --id or --text.")
    if search.near and (search.k or search.exact or search.radius is not None or typed):
        raise click.UsageError("--near goes with none of -k, --radius, --exact and --id.")
    if search.recall is not None and (search.near or search.exact or search.radius is not None):
        raise click.UsageError("--recall is for approximate top-k search, not for --radius, --near or --exact.")
    with terminal.working(prints_results=True), lshstore.open(index_path, readonly=True) as index:
        reading = options.reading(file_options, index, queries=True)
        search.where = where.resolved(search.where, index, terminal.note)
        if typed:
            _write(form, search.of_ids(index, ids.resolve(index, typed, reading.id_type)))
        elif texts:
            _write(form, search.of_texts(index, texts, reading))
        else:
            with Feed(files, reading) as feed:
                _write(form, search.of_files(index, feed))
                if not feed.rows:
                    feed.reader.note("it holds no queries.")


@dataclass
class _Search:
    k: int | None
    recall: float | None
    radius: float | None
    near: bool
    exact: bool
    where: dict[str, Any] | None

    def of_files(self, index: "lshstore.Index", feed: "Feed") -> Iterator[Answer]:
        from lshstore.files.feed import locating

        step = max(1, _HITS_AT_ONCE // max(self.k or 10, 100 if self.exact else 1)) if self._top_k else 1
        for batch in feed:
            for start in range(0, len(batch), step):
                with locating(batch, start):
                    found = self._found(index, batch.points[start : start + step])
                for row, hits in enumerate(found, start):
                    label = {} if batch.ids is None else {"query_id": batch.ids[row]}
                    if feed.several and not batch.files:
                        label |= {"query_file": batch.file, "query_line": batch.lines and batch.lines[row]}
                    yield _answer(feed.earlier + batch.rows[row], label, hits)
                if self._top_k or not start % _QUERIES_BETWEEN_REPORTS:
                    feed.report(start)

    def of_ids(self, index: "lshstore.Index", wanted: list[Any]) -> Iterator[Answer]:
        for number, (id, point, _) in enumerate(index.get_many(wanted)):
            hits = index.similar(id, self.k or 10, **self._effort) if self._top_k else self._close(index, point, [id])
            yield _answer(number, {"query_id": id}, hits)

    def of_texts(self, index: "lshstore.Index", texts: Sequence[str], reading: "Reading") -> Iterator[Answer]:
        from lshstore.files import values
        from lshstore.files.batch import Batch
        from lshstore.files.feed import locating
        from lshstore.files.numbers import is_vector

        for number, text in enumerate(texts):
            if reading.kind == "vector" and not is_vector(f"[{text.strip('[] ')}]"):
                raise InvalidInputError("The index holds vectors, so --text takes numbers. Embed the text first.")
            with (batch := Batch("", [0], files=["--text"])).naming(), locating(batch):
                [hits] = self._found(index, values.Points(reading).of_values([text]))
            yield _answer(number, {}, hits)

    @property
    def _top_k(self) -> bool:
        return self.radius is None and not self.near

    @property
    def _effort(self) -> dict[str, Any]:
        return {"exact": self.exact, "where": self.where} | ({} if self.recall is None else {"recall": self.recall})

    def _found(self, index: "lshstore.Index", points: Any) -> Sequence[Sequence["lshstore.Hit"]]:
        if self._top_k:
            return index.query_many(points, self.k or 10, **self._effort)
        return [self._close(index, point) for point in points]

    def _close(self, index: "lshstore.Index", point: Any, exclude: list[Any] | None = None) -> Sequence["lshstore.Hit"]:
        if self.radius is None:
            hit = index.near(point, where=self.where)
            return [hit] if hit else []
        if not self.exact:
            return index.within(point, self.radius, where=self.where, exclude=exclude)[: self.k]
        from lshstore.engine.search import bound_for

        # `within` has no exact mode, so ask for more of the nearest until one lies outside.
        k = self.k or _FIRST_K
        while True:
            hits = index.query(point, k, exact=True, where=self.where, exclude=exclude)
            inside = [hit for hit in hits if hit.distance <= bound_for(self.radius)]
            if self.k or len(inside) < k:
                return inside
            k *= _GROWTH


def _answer(number: int, label: dict[str, Any], hits: Sequence["lshstore.Hit"]) -> Answer:
    return {"query": number, **label, "hits": [hit._asdict() for hit in hits]}


def _write(form: str, answers: Iterator[Answer]) -> None:
    if form == "json":
        results.write_json(answers)
        return
    first = list(islice(answers, 1))
    labels = [name for name in first[0] if name != "hits"] if first else ["query"]
    # A person should see that a query found nothing. In CSV, a row is a hit.
    nothing = [{"id": None, "distance": None, "payload": "(no hits)"}] if form == "table" else []
    rows = (
        [*map(answer.get, labels), *hit.values()]
        for answer in chain(first, answers)
        for hit in answer["hits"] or nothing
    )
    results.write(form, [*labels, "id", "distance", "payload"], rows)

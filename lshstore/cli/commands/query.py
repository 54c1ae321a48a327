import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import click

import lshstore
from lshstore.cli import options, results, terminal

if TYPE_CHECKING:
    from lshstore.files.feed import Feed

_HITS_AT_ONCE = 20_000  # bounds the memory of results that wait to be written


def _filter(text: str) -> dict[str, Any]:
    try:
        where = json.loads(text)
    except (ValueError, RecursionError):
        where = None
    if not isinstance(where, dict):
        raise click.BadParameter("""It must be a JSON object, such as '{"year": {"$gte": 2020}}'.""")
    return where


@click.command()
@options.index_argument
@click.argument("file", type=options.PATH)
@click.option("-k", type=click.IntRange(1), help="How many neighbours.  [default: 10; with --radius, all]")
@click.option("--recall", type=float, help="The share of the true k nearest to aim for.  [default: 0.9]")
@click.option("--radius", type=float, help="Find the points within this distance.")
@click.option("--near", is_flag=True, help="Find one point within c × r, if any lies within the index's r.")
@click.option("--exact", is_flag=True, help="Miss nothing, however long it takes.")
@click.option("--where", type=_filter, metavar="JSON", help="Only points whose payloads match.")
@options.output_format
@options.file_options
def query(index_path: str, file: str, form: str, file_options: dict[str, Any], **asked: Any) -> None:
    """Find the neighbours of each point in a file.

    Queries are numbered from 0, and hits come nearest first. `-` is standard input.

    \b
    Examples:
      lshstore query notes.lsh questions.npy -k 5 --where '{"lang": "en"}'
      echo 8f373714acfcf4d0 | lshstore query seen.lsh - --radius 6 --format json
    """
    from lshstore.files import where
    from lshstore.files.feed import Feed

    search = _Search(**asked)
    if search.near and (search.k or search.exact or search.radius is not None):
        raise click.UsageError("--near goes with none of -k, --radius and --exact.")
    if search.recall is not None and (search.near or search.exact or search.radius is not None):
        raise click.UsageError("--recall is for approximate top-k search, not for --radius, --near or --exact.")
    with terminal.working(prints_results=True), lshstore.open(index_path, readonly=True) as index:
        reading = options.reading(file_options, index, queries=True)
        search.where = where.resolved(search.where, index, terminal.note)
        with Feed([file], reading) as feed:
            _write(form, search.answers(index, feed))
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

    def answers(self, index: "lshstore.Index", feed: "Feed") -> Iterator[dict[str, Any]]:
        from lshstore.files.feed import searching_from

        top_k = self.radius is None and not self.near
        step = max(1, _HITS_AT_ONCE // max(self.k or 10, 100 if self.exact else 1)) if top_k else 1
        for batch in feed:
            for start in range(0, len(batch), step):
                with searching_from(start):
                    points = batch.points[start : start + step]
                    found = self._nearest(index, points) if top_k else [self._close(index, points[0])]
                for row, hits in enumerate(found, start):
                    label = {} if batch.ids is None else {"query_id": batch.ids[row]}
                    yield {"query": feed.rows + row, **label, "hits": [hit._asdict() for hit in hits]}
                if top_k or not start % 256:
                    feed.report(start)

    def _nearest(self, index: "lshstore.Index", points: Any) -> Sequence[Sequence["lshstore.Hit"]]:
        aim: dict[str, Any] = {} if self.recall is None else {"recall": self.recall}
        return index.query_many(points, self.k or 10, exact=self.exact, where=self.where, **aim)

    def _close(self, index: "lshstore.Index", point: Any) -> Sequence["lshstore.Hit"]:
        if self.radius is None:
            hit = index.near(point, where=self.where)
            return [hit] if hit else []
        if not self.exact:
            return index.within(point, self.radius, where=self.where)[: self.k]
        # `within` has no exact mode, so ask for more of the nearest until one lies outside.
        k = self.k or 64
        while True:
            hits = index.query(point, k, exact=True, where=self.where)
            inside = [hit for hit in hits if hit.distance <= self.radius * (1 + 1e-6)]
            if self.k or len(inside) < k:
                return inside
            k *= 16


def _write(form: str, answers: Iterator[dict[str, Any]]) -> None:
    if form == "json":
        results.write_json(answers)
        return
    first = list(islice(answers, 1))
    labels = ["query", "query_id"] if first and "query_id" in first[0] else ["query"]
    # A person should see that a query found nothing. In CSV, a row is a hit.
    nothing = [{"id": None, "distance": None, "payload": "(no hits)"}] if form == "table" else []
    rows = (
        [*map(answer.get, labels), *hit.values()]
        for answer in chain(first, answers)
        for hit in answer["hits"] or nothing
    )
    results.write(form, [*labels, "id", "distance", "payload"], rows)

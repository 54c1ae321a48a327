import os
from contextlib import ExitStack, nullcontext
from typing import TYPE_CHECKING, Any

import click

import lshstore
from lshstore.cli import options, results, terminal
from lshstore.errors import IndexNotFoundError, InvalidInputError

if TYPE_CHECKING:
    from lshstore.cli.sieve import Sieve

# Nobody sees the repeats that were missed, so the default is stricter than an index's, and a rerun gives the same.
_DELTA = 0.01
_SEED = 0


@click.command()
@click.argument("file", type=options.PATH)
@click.option("--similarity", type=click.FloatRange(0, 1, min_open=True), help="Rows this alike, or more, are repeats.")
@click.option("-o", "--output", type=options.PATH, default="-", help="Where the kept rows go.  [default: stdout]")
@click.option("--dropped", type=options.PATH, help="List each dropped row and the row it repeats, as .csv or .jsonl.")
@click.option("--index", "index_path", type=click.Path(), help="Remember the kept rows here, for later runs.")
@options.settings(without=("r_max", "filterable"))
@options.file_options
def dedup(
    file: str,
    similarity: float | None,
    output: str,
    dropped: str | None,
    index_path: str | None,
    settings: dict[str, Any],
    file_options: dict[str, Any],
) -> None:
    """Copy a file without its near-duplicate rows.

    A row is dropped if it is like an earlier row that was kept. The kept rows are written unchanged and in order, and
    so are empty ones. Texts are compared by Jaccard similarity; for other points give --metric, and --r for a metric
    other than cosine.

    \b
    Examples:
      lshstore dedup lines.txt --similarity 0.8 -o unique.txt
      lshstore dedup today.csv --column body --similarity 0.8 -o new.csv --index seen.lsh --dropped repeats.csv
    """
    import tempfile

    from lshstore.cli.sieve import Sieve
    from lshstore.engine import build
    from lshstore.files.feed import Feed
    from lshstore.files.output import writing

    _check_paths(file, output, dropped)
    with terminal.working(prints_results=output == "-"), ExitStack() as exits:
        memory = exits.enter_context(_memory(index_path))
        settings = _settled(settings, similarity, memory)
        metric, radius = settings.pop("metric"), settings["r"]
        reading = options.reading(file_options, memory, for_dedup=True).under(metric, settings.get("dim"))
        # Opened first, so that a path that cannot be written fails before the work. They appear as the block ends.
        with ExitStack() as outputs:
            out = outputs.enter_context(writing(output))
            listing = outputs.enter_context(writing(dropped)) if dropped else None
            feed = exits.enter_context(Feed([file], reading))
            if memory is not None:
                exits.enter_context(memory.transaction())  # another run on this index waits, and then sees these rows
            sieve = Sieve(feed, exits.enter_context(tempfile.TemporaryDirectory(prefix="lshstore-")), radius, memory)
            keep = sieve.sift(metric, settings)
            feed.reader.copy(keep, out)
            if dropped:
                _list_dropped(sieve, dropped, listing)
        # Last: rows that were remembered but never written would be lost, since the next run would drop them.
        if memory is not None:
            for points, _, payloads in sieve.kept_batches():
                memory.insert_many(points, payloads=payloads)
        elif index_path and feed.rows > sieve.empty:
            build.build(index_path, metric, sieve.kept_batches(), **settings)
    kept, empty = int(keep.sum()), f" ({sieve.empty:,} empty)" if sieve.empty else ""
    terminal.say(f"Kept {kept:,} of {terminal.count(len(keep), 'row')}{empty}, and dropped {len(keep) - kept:,}.")


def _check_paths(file: str, output: str, dropped: str | None) -> None:
    written = [os.path.realpath(path) if path != "-" else path for path in (output, dropped) if path]
    if len(set(written)) < len(written) or (file != "-" and os.path.realpath(file) in written):
        raise click.UsageError("FILE, --output and --dropped must be different files.")


def _memory(path: str | None) -> Any:
    try:
        return lshstore.open(path) if path else nullcontext()
    except IndexNotFoundError:
        if path and os.path.lexists(path) and not (os.path.isdir(path) and not os.listdir(path)):
            raise
        return nullcontext()


def _settled(given: dict[str, Any], similarity: float | None, memory: "lshstore.Index | None") -> dict[str, Any]:
    """The settings for comparing this file's rows: the user's, and else those that the index was made with."""
    from lshstore.index import handle_of

    held = {} if memory is None else handle_of(memory).settings().options()
    metric = given.get("metric") or held.get("metric") or "jaccard"
    given = options.loaded(given, metric, held.get("dim"))
    if similarity is not None:
        if "r" in given or metric not in ("jaccard", "cosine"):
            raise click.UsageError("Give --similarity, for jaccard and cosine only, or the distance --r, but not both.")
        given["r"] = round(1 - similarity, 12)
    for name in ("metric", "dim", "shingle", "p", "dtype"):
        if held and name in given and given[name] != held[name]:
            raise InvalidInputError(f"The index has the {name} {held[name]}, so --{name} cannot be {given[name]}.")
    if "r" in given and given["r"] != held.get("r"):
        held = {name: held.get(name) for name in ("dim", "shingle", "p", "dtype", "facets", "seed")}
    settings = {name: value for name, value in (held | given).items() if value is not None and name != "filterable"}
    if "r" not in settings:
        raise click.UsageError("Missing option '--similarity' (such as 0.8), or the distance '--r'.")
    by_hand = "tables" in settings and "hashes" in settings
    return {"metric": metric, "seed": _SEED, **({} if by_hand else {"delta": _DELTA}), **settings}


def _list_dropped(sieve: "Sieve", path: str, out: Any) -> None:
    name = path.lower().removesuffix(".gz")
    form = "csv" if name.endswith(".csv") else "tsv" if name.endswith(".tsv") else "json"
    names = ("row", "line", "id", "kept_file", "kept_row", "kept_line", "kept_id", "distance")
    results.write(form, names, ((*place[1:], *kept, distance) for place, kept, distance in sieve.dropped()), out)

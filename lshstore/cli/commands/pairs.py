from collections.abc import Iterator
from itertools import islice
from typing import Any

import click

import lshstore
from lshstore.cli import options, results, terminal

_PAIRS_AT_ONCE = 256  # whose payloads are fetched together


@click.command()
@options.index_argument
@click.option("--radius", type=float, help="How close a pair is.  [default: the index's r]")
@click.option("--clusters", is_flag=True, help="List the groups that the pairs connect. Fast on many equal points.")
@click.option("--exact", is_flag=True, help="Miss no pair, however long it takes.")
@options.output_format
def pairs(index_path: str, radius: float | None, clusters: bool, exact: bool, form: str) -> None:
    """List the pairs of stored points that are close.

    Each pair comes once, as soon as it is found. A note gives the chance of missing one, if there is any. Integer
    ids, which say little, come with their payloads.

    \b
    Example:
      lshstore pairs seen.lsh --radius 4 --format csv
    """
    from lshstore.engine import joins
    from lshstore.index import handle_of

    with terminal.working(prints_results=True), lshstore.open(index_path, readonly=True) as index:
        if chance := handle_of(index).read(lambda reader, engine: joins.miss_chance(reader, engine, radius, exact)):
            terminal.note(
                f"a pair at the very radius is missed with probability up to {chance:.2g}, and a closer one less often."
                " --exact misses none."
            )
        first = next(index.items(limit=1), None)
        labelled = bool(first and isinstance(first.id, int) and first.payload is not None)
        if not clusters:
            found = index.pairs(radius, exact=exact)
            names = ("a", "b", "distance", *("a_payload", "b_payload") * labelled)
            results.write(form, names, _with_payloads(index, found) if labelled else found)
            return
        groups = (
            (number, ids, *([_payloads(index, ids)] if labelled else ()))
            for number, ids in enumerate(index.clusters(radius, exact=exact))
        )
        if form == "json":
            results.write(form, ("cluster", "ids", *["payloads"] * labelled), groups)
        else:
            members = ((number, *member) for number, *columns in groups for member in zip(*columns, strict=True))
            results.write(form, ("cluster", "id", *["payload"] * labelled), members)


def _payloads(index: "lshstore.Index", ids: list[Any]) -> list[Any]:
    """None for a point that has been deleted since it was found."""
    held = {item.id: item.payload for item in index.get_many(set(ids), missing_ok=True)}
    return list(map(held.get, ids))


def _with_payloads(index: "lshstore.Index", found: Iterator[tuple[Any, Any, float]]) -> Iterator[tuple[Any, ...]]:
    while some := list(islice(found, _PAIRS_AT_ONCE)):
        payloads = _payloads(index, [id for pair in some for id in pair[:2]])
        yield from ((*pair, *payloads[2 * at : 2 * at + 2]) for at, pair in enumerate(some))

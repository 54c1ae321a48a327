from typing import Any

import click

import lshstore
from lshstore.cli import options, results, terminal


@click.command()
@options.index_argument
@options.where
@click.option("--limit", type=click.IntRange(0), help="At most this many.")
@click.option("--offset", type=click.IntRange(0), default=0, help="Pass over this many first.")
@click.option("--count", is_flag=True, help="Print only how many there are.")
@options.output_format
def list(index_path: str, where: dict[str, Any] | None, limit: int | None, offset: int, count: bool, form: str) -> None:
    """List or count the stored ids and payloads.

    \b
    Examples:
      lshstore list notes.lsh --where '{"source": "a.pdf"}' --limit 20
      lshstore list notes.lsh --where '{"added": {"$lt": "2024-01-01"}}' --count
    """
    from lshstore.files.where import resolved

    with terminal.working(prints_results=True), lshstore.open(index_path, readonly=True) as index:
        where = resolved(where, index, terminal.note)
        if count:
            matching = max(0, index.count(where) - offset)
            results.show([str(matching if limit is None else min(matching, limit))])
        else:
            items = index.items(where, offset=offset, limit=limit)
            results.write(form, ("id", "payload"), ((item.id, item.payload) for item in items))

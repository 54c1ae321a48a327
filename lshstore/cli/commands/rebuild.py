from typing import Any

import click

import lshstore
from lshstore.cli import options, terminal


@click.command()
@options.index_argument
@options.settings(without=("metric", "dim", "dtype", "shingle", "p", "facets", "places"))
def rebuild(index_path: str, settings: dict[str, Any]) -> None:
    """Make new hash tables from the stored points.

    Settings that are left out stay as they are. Queries use the old tables until the new ones are complete.

    \b
    Example:
      lshstore rebuild seen.lsh --r 8 --delta 0.01
    """
    from lshstore.index import handle_of

    with terminal.working(), lshstore.open(index_path) as index:
        held = handle_of(index).settings().options()
        index.rebuild(**options.loaded(settings, held["metric"], held["dim"]))
        found = index.stats()
    tables = terminal.count(found["tables"], f"{found['family']} table")
    terminal.say(f"Rebuilt {index_path}: {terminal.count(found['points'], 'point')} in {tables}.")

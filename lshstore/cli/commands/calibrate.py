from typing import Any

import click

import lshstore
from lshstore.cli import options, terminal
from lshstore.cli.commands.evaluate import read_queries
from lshstore.common.registry import ADAPTIVE


@click.command()
@options.index_argument
@click.argument("file", type=options.PATH, required=False)
@click.option("--forget", is_flag=True, help="Forget the queries of an earlier run. Give no FILE.")
@options.file_options
def calibrate(index_path: str, file: str | None, forget: bool, file_options: dict[str, Any]) -> None:
    """Make the recall hold for queries like those in a file.

    The index keeps the result, and from then on searches as hard as such queries need. A second run replaces the
    first. About 200 queries are enough. `lshstore evaluate` on other queries shows the effect.

    \b
    Example:
      lshstore calibrate notes.lsh questions.npy
    """
    if forget == (file is not None):
        raise click.UsageError("Give either a FILE of queries or --forget.")
    with terminal.working(), lshstore.open(index_path) as index:
        queries = None if file is None else read_queries(index, file, file_options)
        index.calibrate(queries)
        family = index.stats()["family"]
    if family != ADAPTIVE:
        terminal.say(f"{index_path} needs no calibration: under {family}, each search works out its own recall.")
    elif queries is None:
        terminal.say(f"{index_path} has forgotten its sample queries.")
    else:
        terminal.say(f"Calibrated {index_path} on {len(queries):,} {'query' if len(queries) == 1 else 'queries'}.")

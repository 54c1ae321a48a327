import click

import lshstore
from lshstore.cli import options, terminal


@click.command()
@options.index_argument
@click.argument("dest", type=click.Path())
def backup(index_path: str, dest: str) -> None:
    """Copy an index, even while others write to it.

    DEST must not exist. The copy is an index like any other.

    \b
    Example:
      lshstore backup notes.lsh monday.lsh
    """
    with terminal.working(), lshstore.open(index_path, readonly=True) as index:
        index.backup(dest)
    terminal.say(f"Copied {index_path} to {dest}.")

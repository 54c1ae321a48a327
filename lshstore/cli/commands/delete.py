import click

import lshstore
from lshstore.cli import ids, options, terminal


@click.command()
@options.index_argument
@ids.arguments
@click.option("--missing-ok", is_flag=True, help="Pass over ids that the index does not hold.")
def delete(index_path: str, typed: tuple[str, ...], id_type: str | None, missing_ok: bool) -> None:
    """Delete points by id.

    All of them are deleted or, if one is unknown, none. `-` reads ids from standard input, one a line. Put `--` before
    ids that start with a dash.

    \b
    Example:
      lshstore delete notes.lsh 17 write set-2
    """
    with terminal.working(), lshstore.open(index_path) as index:
        wanted = list(dict.fromkeys(ids.resolve(index, typed, id_type)))
        with index.transaction():
            before = len(index)
            index.delete_many(wanted, missing_ok=missing_ok)
            after = len(index)
    terminal.say(f"Deleted {terminal.count(before - after, 'point')}. The index holds {after:,}.")

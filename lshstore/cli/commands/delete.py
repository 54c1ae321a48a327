from typing import Any

import click

import lshstore
from lshstore.cli import ids, options, terminal


@click.command()
@options.index_argument
@ids.arguments(required=False)
@options.where
@click.option("--missing-ok", is_flag=True, help="Pass over ids that the index does not hold.")
def delete(
    index_path: str, typed: tuple[str, ...], id_type: str | None, where: dict[str, Any] | None, missing_ok: bool
) -> None:
    """Delete points by id, or by filter.

    All of them are deleted or, if one is unknown, none. `-` reads ids from standard input, one a line. Put `--` before
    ids that start with a dash.

    \b
    Examples:
      lshstore delete notes.lsh 17 draft-2
      lshstore delete notes.lsh --where '{"source": "a.pdf"}'
    """
    from lshstore.common.filters import require_condition
    from lshstore.files.where import resolved

    if bool(typed) == (where is not None):
        raise click.UsageError("Give either ids or --where.")
    with terminal.working(), lshstore.open(index_path) as index:
        wanted = list(dict.fromkeys(ids.resolve(index, typed, id_type)))
        with index.transaction():
            before = len(index)
            if where is None:
                index.delete_many(wanted, missing_ok=missing_ok)
            else:
                require_condition(where)
                index.delete_where(resolved(where, index, terminal.note) or {})
            after = len(index)
    terminal.say(f"Deleted {terminal.count(before - after, 'point')}. The index holds {after:,}.")

from collections.abc import Iterator
from typing import Any

import click

import lshstore
from lshstore.cli import options, terminal
from lshstore.common import progress

_ITEMS_BETWEEN_REPORTS = 1024
_FORMATS = ("msgpack", "jsonl", "json", "csv", "tsv", "parquet")


@click.command()
@options.index_argument
@click.argument("file", type=options.PATH)
@click.option("--format", "form", type=click.Choice(_FORMATS), help="If FILE's ending does not tell.")
def export(index_path: str, file: str, form: str | None) -> None:
    """Write all ids, points and payloads to a file.

    A .msgpack file is lossless, and carries the settings too. The other formats refuse a value that they cannot hold.
    `build` reads each back. `-` is standard output, as JSON Lines, and a name that ends in .gz or .zst is compressed.

    \b
    Examples:
      lshstore export notes.lsh notes.msgpack
      lshstore export notes.lsh notes.parquet
    """
    from lshstore.files import conventions
    from lshstore.files import export as writers
    from lshstore.files.output import writing
    from lshstore.index import handle_of

    # On standard output, JSON is one object a line, as for every command.
    form = "jsonl" if form == "json" and file == "-" else form or writers.format_of(file)
    if not form:
        raise click.UsageError(f"FILE must end in one of .{', .'.join(_FORMATS)}. Or give --format.")
    done = 0

    def counted(index: lshstore.Index) -> Iterator[Any]:
        nonlocal done
        total = len(index)
        for done, item in enumerate(index.items(), 1):
            if not done % _ITEMS_BETWEEN_REPORTS:
                progress.report("exporting", done, total)
            yield item

    with (
        terminal.working(prints_results=file == "-"),
        lshstore.open(index_path, readonly=True) as index,
        writing(file) as out,
    ):
        settings, names = handle_of(index).settings().options(), conventions.coordinates(index)
        writers.write(out, form, settings | ({"coordinates": names} if names else {}), counted(index))
    terminal.say(f"Exported {terminal.count(done, 'point')}.")

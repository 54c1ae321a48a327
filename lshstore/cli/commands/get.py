import click

import lshstore
from lshstore.cli import ids, options, results, terminal
from lshstore.files import escapes


@click.command()
@options.index_argument
@ids.arguments()
@options.output_format
def get(index_path: str, typed: tuple[str, ...], id_type: str | None, form: str) -> None:
    """Show stored points and their payloads.

    Bits are shown as hex. The table shortens long lists and payloads; JSON and CSV hold them whole. `-` reads ids
    from standard input, one a line. Put `--` before ids that start with a dash.

    \b
    Example:
      lshstore get notes.lsh 17 --format json
    """
    from lshstore.index import handle_of

    with terminal.working(prints_results=True), lshstore.open(index_path, readonly=True) as index:
        bits = handle_of(index).settings().options()["metric"] == "hamming"
        items = index.get_many(ids.resolve(index, typed, id_type))
    rows = ((item.id, escapes.plain_point(item.point, bits=bits), item.payload) for item in items)
    results.write(form, ("id", "point", "payload"), rows)

from collections.abc import Iterator
from typing import Any

import click

import lshstore
from lshstore.cli import options, terminal


@click.command()
@options.index_argument
@options.files_argument
@click.option("--replace", is_flag=True, help="Overwrite the point of an id that is taken.")
@options.file_options
def add(index_path: str, files: tuple[str, ...], replace: bool, file_options: dict[str, Any]) -> None:
    """Add the points in files and folders to an index.

    All of them are added or, after any fault, none.

    \b
    Example:
      lshstore add notes.lsh today.jsonl --replace
    """
    from lshstore.engine import build
    from lshstore.files import conventions
    from lshstore.files.feed import Feed
    from lshstore.index import handle_of

    with terminal.working(), lshstore.open(index_path) as index:
        reading = options.reading(file_options, index)
        with Feed(files, reading) as feed, index.transaction():

            def batches() -> Iterator[build.Batch]:
                for batch in feed:
                    if replace and batch.ids is None:
                        raise feed.reader.refusal("has no ids, so --replace cannot tell which points to overwrite")
                    yield batch.points, batch.ids, batch.payloads

            before = len(index)
            build.add(handle_of(index), batches(), replace, lambda: feed.total)
            after = len(index)
            conventions.remember(index, reading.coordinates)
    replaced = f" and replaced {feed.rows - (after - before):,}" if replace else ""
    terminal.say(f"Added {terminal.count(after - before, 'point')}{replaced}. The index holds {after:,}.")

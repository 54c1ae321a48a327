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
    """Add the points in files to an index.

    All of them are added or, after any fault, none.

    \b
    Example:
      lshstore add notes.lsh today.jsonl --replace
    """
    from lshstore.files import conventions
    from lshstore.files.feed import Feed

    with terminal.working(), lshstore.open(index_path) as index:
        reading = options.reading(file_options, index)
        with Feed(files, reading) as feed, index.transaction():
            before = len(index)
            for batch in feed:
                if replace and batch.ids is None:
                    raise feed.reader.refusal("has no ids, so --replace cannot tell which points to overwrite")
                index.insert_many(batch.points, batch.ids, batch.payloads, replace=replace)
            after = len(index)
            conventions.remember(index, reading.coordinates)
    replaced = f" and replaced {feed.rows - (after - before):,}" if replace else ""
    terminal.say(f"Added {terminal.count(after - before, 'point')}{replaced}. The index holds {after:,}.")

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
    from lshstore.files.feed import Feed
    from lshstore.index import handle_of

    with terminal.working(), lshstore.open(index_path) as index:
        settings = handle_of(index).settings().options()
        reading = options.reading(file_options, fields=settings["filterable"]).under(
            settings["metric"], settings["dim"]
        )
        # What a CSV file leaves open follows the index: whether 12 is a text, and whether `title` is `Title`.
        first = next(index.items(), None)
        if first and isinstance(first.id, str):
            reading.ids_look = "str"
        if first and isinstance(first.payload, dict):
            reading.fields = [*(name for name in first.payload if isinstance(name, str)), *reading.fields]
        with Feed(files, reading) as feed, index.transaction():
            before = len(index)
            for batch in feed:
                if replace and batch.ids is None:
                    raise feed.reader.refusal("has no ids, so --replace cannot tell which points to overwrite")
                index.insert_many(batch.points, batch.ids, batch.payloads, replace=replace)
            after = len(index)
    replaced = f" and replaced {feed.rows - (after - before):,}" if replace else ""
    terminal.say(f"Added {terminal.count(after - before, 'point')}{replaced}. The index holds {after:,}.")

from collections.abc import Iterator
from typing import Any

import click

from lshstore.cli import options, terminal
from lshstore.errors import InvalidInputError

_PLANNED = ("r", "c", "delta", "family", "textbook")


@click.command()
@options.index_argument
@options.files_argument
@options.settings()
@options.file_options
def build(index_path: str, files: tuple[str, ...], settings: dict[str, Any], file_options: dict[str, Any]) -> None:
    """Make a new index from files and folders.

    The index appears only when it is complete. Without --r it serves top-k search, with nothing to tune. A .msgpack
    export carries its settings, so it needs no --metric. Nor does a folder of pictures. `-` is standard input.

    \b
    Examples:
      lshstore build notes.lsh vectors.npy --metric cosine
      lshstore build seen.lsh hashes.csv --metric hamming --r 6 --id-column file
    """
    from lshstore.common.settings import checked
    from lshstore.engine import build
    from lshstore.files import conventions, inputs, pictures
    from lshstore.files.feed import Feed

    with terminal.working(), Feed(files, options.reading(file_options)) as feed:
        saved = feed.settings()
        feed.reading.coordinates = saved.pop("coordinates", [])
        settings = _merged(saved, settings)
        if pictures.fit(settings) and inputs.are_pictures(files, feed.reading):
            settings = pictures.with_defaults(settings)
        if "metric" not in settings:
            raise click.UsageError("Missing option '--metric'. Embeddings mostly take cosine, and texts jaccard.")
        metric = settings.pop("metric")
        settings = options.loaded(settings, metric)
        feed.reading.under(metric, settings.get("dim"))
        feed.reading.settings = checked(metric=metric, **{n: v for n, v in settings.items() if n != "sample"})
        feed.reading.fields = settings.get("filterable", ())
        notes: dict[str, Any] = {}

        def batches() -> Iterator[tuple[Any, Any, Any]]:
            yield from ((batch.points, batch.ids, batch.payloads) for batch in feed)
            notes.update(conventions.as_notes(feed.reading.coordinates))
            if not feed.rows and not saved:
                usable = " usable" * bool(feed.reading.skipped.count)
                raise InvalidInputError(f"{feed.reader.name} holds no{usable} rows, so no index was made.")

        stored = build.build(index_path, metric, batches(), notes=notes, total=lambda: feed.total, **settings)
    terminal.say(f"Built {index_path} with {terminal.count(stored, 'point')}.")


def _merged(saved: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The user's options win over an export's, and void those that would contradict them."""
    if given.get("metric", saved.get("metric")) != saved.get("metric"):
        saved = {name: saved.get(name) for name in ("dim", "filterable")}
    if any(name in given for name in _PLANNED):
        saved = saved | {"tables": None, "hashes": None}
    return {name: value for name, value in (saved | given).items() if value is not None}

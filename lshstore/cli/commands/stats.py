import sys
from collections.abc import Iterator
from typing import Any

import click

import lshstore
from lshstore.cli import options, results, terminal

_PARTS = {
    "point_bytes": "points",
    "table_bytes": "tables",
    "label_bytes": "ids and payloads",
    "other_bytes": "other",
    "free_bytes": "free",
}
_SUMMARY = ("points", "metric", "dim", "dtype", "family", "tables", "hashes", "r", "r_max", "c", "delta", "success")
_BAR = 30


@click.command()
@options.index_argument
@options.output_format
def stats(index_path: str, form: str) -> None:
    """Show an index's settings, size and buckets.

    \b
    Example:
      lshstore stats notes.lsh
    """
    with lshstore.open(index_path, readonly=True) as index:
        found = index.stats()
    if form == "table":
        results.show(_report(found))
    else:
        results.write_record(form, found)


def _report(found: dict[str, Any]) -> Iterator[str]:
    unused = ("c", "delta") if found["r"] is None else ()
    shown = [(name, found[name]) for name in (*_SUMMARY, "format_version") if name not in unused]
    yield from results.table((), [(name.replace("_", " "), _plain(v)) for name, v in shown if v is not None])
    yield f"\nFile: {terminal.size(found['file_bytes'])}"
    yield from _bars([(label, terminal.size(found[name]), found[name]) for name, label in _PARTS.items()])
    if sizes := found["bucket_sizes"]:
        yield f"\nBuckets by size{' (sampled)' * found['bucket_sizes_sampled']}:"
        classes = [(f"{low:,}-{2 * low - 1:,}" if low > 1 else str(low), sizes[low]) for low in sorted(sizes)]
        yield from _bars([(label, f"{number:,}", number) for label, number in classes])
    yield ""
    yield "`lshstore compact` would make the file smaller." if found["compact_helps"] else "No need to compact."
    if found["rebuild_helps"]:
        yield "`lshstore rebuild` would make queries faster."


def _plain(value: Any) -> Any:
    return f"{value:,}" if isinstance(value, int) else value


def _bars(rows: list[tuple[str, str, int]]) -> Iterator[str]:
    block = "█" if sys.stdout.encoding.lower().startswith("utf") else "#"
    total, width = sum(amount for *_, amount in rows) or 1, max(len(text) for _, text, _ in rows)
    cells = [
        (label, text.rjust(width), f"{n / total:4.0%}", block * round(_BAR * n / total)) for label, text, n in rows
    ]
    return (f"  {line}" for line in results.table((), cells))

"""`stats`. It needs no compiler, and reads a bounded part of the index."""

from collections import Counter
from typing import Any

from lshstore.common.settings import Settings
from lshstore.storage import layout
from lshstore.storage.tables import table_stats
from lshstore.storage.write_set import Reader, WriteSet

_WORTH_RECLAIMING = 1 << 20


def statistics(reader: Reader, settings: Settings) -> dict[str, Any]:
    """Sizes are those of the last commit."""
    base, state = reader.base if isinstance(reader, WriteSet) else reader, reader.state
    sizes = [tree.pages * base.file.page_size for tree in base.trees]
    file_bytes = base.file.size
    table_bytes = sum(sizes[layout.PLACES :])
    other_bytes = sum(sizes[layout.FREE : layout.PLACES]) + base.file.own_bytes()
    # BLOBS holds both kinds of long record. Where points vary in length, most of it is theirs.
    point_bytes = sizes[layout.POINTS] + (0 if state.width else sizes[layout.BLOBS])
    label_bytes = sum(sizes[: layout.FREE]) - point_bytes
    free_bytes = max(0, file_bytes - table_bytes - point_bytes - label_bytes - other_bytes)
    reclaimable = free_bytes + (file_bytes - free_bytes) * (1 - state.points / state.rows if state.rows else 0)
    buckets, sampled = table_stats.bucket_sizes(reader)
    histogram = Counter(1 << (size.bit_length() - 1) for size in buckets if size)
    planned = [rung["family"] for rung in settings.rungs]
    outgrown = bool(planned and state.untended)  # the verdict of `reindex.has_outgrown`
    # Format 2 has better tables for the adaptive family, and can index a path into a nested payload.
    gains_from_format_2 = state.format == 1 and bool(settings.rotation or any("." in f for f in settings.filterable))
    return {
        "points": state.points,
        "metric": settings.metric,
        "dim": settings.dim,
        "dtype": settings.dtype,
        "family": settings.family_name,
        "tables": state.tables or settings.tables or 0,
        "hashes": planned[0]["hashes"] if planned else 1 if settings.rotation else settings.hashes or 0,
        "r": settings.r,
        "c": settings.c,
        "delta": None if settings.r is None else settings.miss_rate,
        "r_max": settings.r_max,
        "success": _success(settings),
        "filterable": list(settings.filterable),
        "format_version": state.format,
        "file_bytes": file_bytes,
        "table_bytes": table_bytes,
        "point_bytes": point_bytes,
        "label_bytes": label_bytes,
        "other_bytes": other_bytes,
        "free_bytes": free_bytes,
        "bucket_sizes": dict(sorted(histogram.items())),
        "bucket_sizes_sampled": sampled,
        "compact_helps": reclaimable > max(_WORTH_RECLAIMING, file_bytes / 5),
        "rebuild_helps": outgrown or gains_from_format_2 or settings.is_plan_stale(state.points),
    }


def _success(settings: Settings) -> float | None:
    """The probability of finding a point at distance r, which is 1 where the search is exact."""
    if settings.r is None:
        return None
    return min((rung["success"] for rung in settings.rungs if rung["success"] is not None), default=1.0)

"""The public functions: make an index, open one, plan one, compact one."""

from collections.abc import Iterable
from typing import Any, Literal

from lshstore.common import registry
from lshstore.common.settings import DEFAULT_SIZE, Settings, checked, whole
from lshstore.engine.handle import StrPath, folder_of
from lshstore.errors import IndexExistsError, IndexNotFoundError, InvalidInputError, StorageError
from lshstore.index import Index, handle_of
from lshstore.results import Plan
from lshstore.storage.preload import preload as preload_pages


class _LeftOut(float):
    """A default that can be told from the same number given, for `exist_ok`."""


_USUAL_C = _LeftOut(2.0)


def create(
    path: StrPath,
    metric: str,
    dim: int | None = None,
    *,
    r: float | None = None,
    c: float = _USUAL_C,
    delta: float | None = None,
    family: str | None = None,
    tables: int | None = None,
    hashes: int | None = None,
    expected_size: int = DEFAULT_SIZE,
    sample: Any = None,
    textbook: bool = False,
    r_max: float | None = None,
    filterable: Iterable[str] | None = None,
    shingle: str | None = None,
    p: float | None = None,
    facets: Any = None,
    places: Any = None,
    dtype: Any = None,
    seed: int | None = None,
    sync: bool = True,
    exist_ok: bool = False,
) -> Index:
    """Make the folder `path`, and return its empty index.

    Args:
        metric: `cosine`, `euclidean`, `dot`, `hamming`, `jaccard`, `manhattan`, `minkowski`, `edit`, `ulam`,
            `transport` or `norm`.
        dim: The numbers or bits in a point. Left out, the first point tells.
        r: The radius to promise. Without it, the index serves top-k search and tunes itself.
        c: `near` may return a point up to c·r away.
        delta: The probability of missing a point within r. 0.1 unless given; under `hamming` it may be 0.
        family: The hash family, if not the metric's usual one.
        tables: L, for experts. With `hashes` and no `delta`, the two set the promise.
        hashes: k, for experts.
        expected_size: The number of points to plan for. More keep the promise, but slow the search.
        sample: Points to plan from. Failing that, a large first batch serves.
        textbook: Choose k for the worst data, not by expected cost.
        r_max: Make a ladder of radii from `r` up to this, for `nearest`.
        filterable: Payload fields to index, for quick `where`.
        shingle: For `jaccard`: how a text is cut, `char:N` or `word:N`. `char:5` unless given.
        p: For `minkowski`: from 1 to 2.
        facets: For `norm`: a matrix whose rows a give the distance max |⟨a, x − y⟩|.
        places: For `transport`: a matrix whose row i is where weight i lies.
        dtype: How vectors are stored: `float32` (the default), `float16` or `uint8`.
        seed: Makes the hash functions repeatable.
        sync: False lets a write return before it is on disk. A power cut may then damage the index.
        exist_ok: Open the index that is already there, if its settings agree.
    """
    options = {name: value for name, value in locals().items() if name not in ("path", "sample", "sync", "exist_ok")}
    folder, settings = folder_of(path), checked(**options)
    if exist_ok:
        try:
            return _agreeing(folder, settings, options, sync)
        except IndexNotFoundError:
            pass
    from lshstore.engine.build import make

    try:
        make(folder, settings, sample)
    except IndexExistsError as error:
        if not exist_ok:
            raise
        try:
            return _agreeing(folder, settings, options, sync)  # another process was first
        except IndexNotFoundError:
            raise error from None
    try:
        return Index(folder, sync=sync)
    except StorageError as error:
        error.args = (str(error).replace("Nothing was changed.", "It was made, and is empty: open it again."),)
        raise


def _agreeing(path: StrPath, settings: Settings, given: dict[str, Any], sync: bool) -> Index:
    """The index at `path`, if it has every setting that was asked for."""
    index = Index(path, sync=sync)
    stored, defaults = handle_of(index).engine.settings, Settings("")
    found = stored.options() | {"family": stored.family_name, "delta": stored.miss_rate}
    found |= {name: index.stats()[name] for name in ("tables", "hashes") if given[name] is not None}
    for name, wanted in settings.options().items():
        left_out = given[name] is _USUAL_C if name == "c" else wanted == getattr(defaults, name)
        stated = given[name] is not None and not left_out
        if stated and wanted != found[name] and not (name == "dim" and found[name] is None):
            index.close()
            raise IndexExistsError(f"The index at {path} has `{name}`={found[name]!r:.200}, not {wanted!r:.200}.")
    return index


def open(
    path: StrPath, *, readonly: bool = False, sync: bool = True, preload: bool | Literal["tables"] = False
) -> Index:
    """Open the index at `path`. It never creates anything, and reads only the settings.

    `preload` reads all of it into the page cache, so that the first searches are quick; "tables" leaves out the points.
    """
    index = Index(path, readonly, sync)
    try:
        if preload:
            handle_of(index).store.read(lambda snapshot: preload_pages(snapshot, preload))
    except BaseException:
        index.close()
        raise
    return index


def compact(path: StrPath) -> None:
    """Repack the index at `path`, and return its free space to the file system. Others may go on using it."""
    with Index(path) as index:
        index.compact()


def plan(
    metric: str,
    dim: int | None = None,
    *,
    n: int,
    r: float,
    c: float = 2.0,
    delta: float | None = None,
    family: str | None = None,
    sample: Any = None,
    textbook: bool = False,
    **options: Any,
) -> Plan:
    """The tables that `create` would make for n points, with `delta` 0.1 unless given. It takes its options too."""
    from lshstore.engine.maintenance import with_sample
    from lshstore.lsh import planner

    options["expected_size"] = n = whole("n", n, 1, 2**63 - 1)
    settings = checked(metric=metric, dim=dim, r=r, c=c, delta=delta, family=family, textbook=textbook, **options)
    engine, encoded = with_sample(settings, sample)
    if settings.r is None:
        raise InvalidInputError("A plan needs `r`.")
    if settings.family_name == registry.ADAPTIVE or engine.metric.embedded:
        raise InvalidInputError(f"{metric} with the {settings.family_name} family plans itself from its points.")
    if not engine.has_shape:
        raise InvalidInputError(f"A plan for {metric} needs `dim`, or a `sample`.")
    return planner.choose(engine.metric, settings, [settings.r], n, encoded)[0].plan(settings, n)

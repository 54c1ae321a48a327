"""Use every metric, family, dtype, call and command, so as to meet every kernel with the types that users give it.

To reach a new kernel, add a call to one of these functions. A metric needs a line in `points_for` and in `RADII`.
"""

import contextlib
import shlex
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from click.testing import CliRunner

import lshstore
from lshstore import sketches
from lshstore.cli import main
from lshstore.common.registry import ADAPTIVE, METRICS
from lshstore.storage.btree.audit import CHECKED_WHOLE

DIM = 8
FEW, MANY = 150, 4300  # without a radius, an index has tables only once it is large
DTYPES = ("float32", "float16", "uint8")
RADII: dict[str, Any] = {  # some whole and some not, as users write them
    "cosine": 0.001,
    "edit": 1,
    "euclidean": 6,
    "hamming": 2,
    "jaccard": 0.3,
    "manhattan": 12.5,
    "minkowski": 8,
    "norm": 4,
    "transport": 0.02,
    "ulam": 1,
}
NEEDED: dict[str, dict[str, Any]] = {
    "minkowski": {"p": 1.5},
    "norm": {"facets": np.asfortranarray(np.eye(DIM)[::-1])},
    "transport": {"places": np.asfortranarray(np.arange(2 * DIM).reshape(DIM, 2))},
}
_NOT_VECTORS = ("edit", "hamming", "jaccard", "transport", "ulam")


def points_for(metric: str, count: int, dim: int = DIM) -> Any:
    """`dim` is for vectors."""
    rng = np.random.default_rng(0)
    if metric in ("edit", "jaccard"):
        return ["".join(letters) for letters in rng.choice(list("abcdefgé "), (count, 14)).tolist()]
    if metric == "hamming":
        return rng.integers(0, 256, (count, DIM), np.uint8)
    if metric == "ulam":
        return rng.random((count, 2 * DIM)).argsort(axis=1)
    return rng.integers(1, 256, (count, dim)).astype(np.float32)


def kinds_of_index() -> Iterator[tuple[str, int, dict[str, Any]]]:
    """(metric, number of points, options of `create`)"""
    for metric, families in METRICS.items():
        needed = NEEDED.get(metric, {})
        yield metric, MANY, needed
        for family in families if metric in RADII else ():
            planned = {} if family == ADAPTIVE else {"expected_size": 1000}
            count = 1100 if family == "carved" else FEW  # it carves only from a sample of a thousand
            yield metric, count, needed | planned | {"r": RADII[metric], "family": family}
        for dtype in () if metric in _NOT_VECTORS else DTYPES[1:]:
            radius = {"r": RADII[metric]} if metric in RADII and metric != "norm" else {}
            yield metric, MANY if metric == "dot" else FEW, needed | radius | {"dtype": dtype, "expected_size": 1000}
    yield "euclidean", MANY, {"dim": 100}  # wide enough for fine codes
    yield "euclidean", FEW, {"r": 6, "r_max": 24, "expected_size": 1000}
    yield "jaccard", FEW, {"r": 0.3, "shingle": "word:1", "expected_size": 1000}


def _forms(points: Any) -> list[Any]:
    """The same points, in the forms that would be other types to a kernel."""
    if not isinstance(points, np.ndarray):
        return [points]
    others = [points.astype(np.float64), points.tolist()] if points.dtype != np.uint8 else []
    return [points, np.asfortranarray(points), points.repeat(2, axis=1)[:, ::2], *others]


def _if_it_can(call: Callable[..., Any], *arguments: Any, **options: Any) -> None:
    with contextlib.suppress(lshstore.UnsupportedError):
        if isinstance(result := call(*arguments, **options), Iterator):
            list(result)


def search(index: lshstore.Index, points: Any, radius: Any) -> None:
    point, some = points[0], list(range(0, len(index), 2))
    limits: list[dict[str, Any]] = [{}, {"among": some[:5]}, {"among": some}, {"where": {"other": 1}}]
    limits += [{"where": {"n": test}} for test in (1, {"$in": [1, 2]}, {"$gte": 1}, {"$ne": 1})]
    for limit in limits:
        index.query(point, 3, **limit)
        index.query(point, np.int32(3), exact=True, **limit)  # type: ignore[arg-type]
        index.query_many(points[:3], 3, threads=1, **limit)
        _if_it_can(index.within, point, radius, **limit)
        _if_it_can(index.near, point, **limit)
    for form in _forms(points[:3]):
        index.query(form[0], recall=0.99)
        index.query_many(form, 1, threads=2)
        index.query_many(form, exact=True, threads=1)
    index.query(point, 60, among=some[:260])  # too few to probe for, and too many to measure
    index.query_many(points[:2], 600, among=some[1:], threads=1)  # the second scans a copy of the filter's entries
    _if_it_can(index.nearest, point)
    index.query_arrays(points[:3], 3, exclude=some, threads=1)
    index.similar(some[-1], 3, points=True)
    list(index.items({"n": {"$contains": "1"}}, offset=1))


def join(index: lshstore.Index, radius: Any) -> None:
    _if_it_can(index.pairs, radius)
    _if_it_can(index.clusters, radius)
    _if_it_can(index.closest_pairs, 2)


def use_index(metric: str, count: int, options: dict[str, Any], path: Path) -> None:
    points, radius = points_for(metric, count, options.get("dim", DIM)), RADII.get(metric)
    with lshstore.create(path, metric, seed=0, sync=False, filterable=["n"], **options) as index:
        index.insert_many(points, payloads=[{"n": row % 7, "other": row % 2} for row in range(count)])
        search(index, points, radius)
        index.calibrate(points[:3])
        with index.transaction():
            for form in _forms(points[:3]):
                index.insert_many(form)
            index.insert(points[0], "a name", {"long": "x" * 5000})
            index.query(points[0], where={"n": 1})
            index.delete_many([1, 2])
        index.insert_many(points[:100], range(100), replace=True)
        _if_it_can(index.insert_if_new, points[5], radius=radius)
        index.set_payload(3, None)
        index.delete(index.get(4).id)
        index.query(points[0])
        if count < MANY or metric in ("cosine", "edit"):
            join(index, radius)
        if count < MANY or metric == "cosine":
            index.rebuild()
        index.stats()
        assert len(list(index.items())) == len(list(index)) and not index.check()


def use_large_index(path: Path) -> None:
    """With too many points to measure every pair, and too many bytes to check them all before a write."""
    points = points_for("hamming", 20_000)
    with lshstore.create(path, "hamming", r=2, seed=0, sync=False) as index:
        index.insert_many(points)
        index.insert_many(points[:64], payloads=[bytes(CHECKED_WHOLE // 64)] * 64)
    with lshstore.open(path, sync=False) as index:
        index.insert_many(points[:2], ["a", "b"])
    with lshstore.open(path) as index:  # newly opened, it expects to read from disk
        index.get_many(["a", "b"])
        join(index, None)


def use_sketches() -> None:
    for bits in _forms(points_for("hamming", 20)):
        sketch = sketches.KORSketch(8 * DIM, r=2, eps=1, n=20, seed=0)
        sketch.is_near(sketch.sketch(bits[0]), sketch.sketch(bits[1]))
        sketches.SketchScan(bits, r=2, eps=1, seed=0).near(bits[0])
        sketches.ExhaustiveTable(bits, r=2, eps=1, bits=6, seed=0).near(bits[0])
    for vectors in _forms(np.ones((3, 100), np.float32)):
        sketches.JLProjection(100, n=3, eps=0.5, seed=0).transform(vectors)
    counts = sketches.CountSketch(0.5, seed=0)
    for keys, amounts in ((1, 1), (np.arange(9)[::2], 0.5), (np.arange(3, dtype=np.uint8), np.ones(6, "f4")[::2])):
        counts.update(keys, amounts)


def use_shards(path: Path) -> None:
    """The one step of a sharded index that is not a call of `Index`. A cluster would take long to start."""
    from lshstore.distributed import merge  # here, so that the rest can be used without Dask

    with lshstore.open(path) as index:
        merge.merged_replies([merge.reply_of([index.query(index.get(0).point)])] * 2, 1, 3)


COMMAND_LINES = """
build v.lsh many.npy --metric cosine
build t.lsh lines.txt --metric jaccard --r 0.3
build r.lsh few.csv --metric euclidean --r 6 --sample few.npy
add v.lsh few.npy
delete v.lsh 1 2
get v.lsh 3
list v.lsh --where '{"n":1}'
query v.lsh few.npy -k 3
query r.lsh few.csv --radius 6
query t.lsh lines.txt --near
pairs t.lsh
pairs r.lsh --clusters
dedup lines.txt --similarity 0.8 -o unique.txt
dedup lines.txt --similarity 0.8 --shingle word:1 --index seen.lsh --dropped dropped.csv
dedup few.csv --metric cosine --similarity 0.99
dedup hashes.txt --metric hamming --r 2
dedup many.txt --metric hamming --r 2
evaluate v.lsh few.npy
calibrate v.lsh few.npy
stats v.lsh
check v.lsh
compact v.lsh
rebuild r.lsh --r 8
backup v.lsh copy.lsh
recover v.lsh saved.lsh
export t.lsh t.msgpack
export r.lsh r.csv
plan --metric euclidean --dim 8 -n 1000 --r 6 --sample few.npy
""".strip().splitlines()


def write_inputs() -> None:
    """The files that `COMMAND_LINES` read, in the current folder."""
    few = points_for("cosine", FEW)
    np.save("many.npy", points_for("cosine", MANY))
    np.save("few.npy", np.asfortranarray(few))
    np.savetxt("few.csv", few, delimiter=",")
    Path("lines.txt").write_text("\n".join(2 * points_for("jaccard", FEW)), encoding="utf-8")
    Path("hashes.txt").write_text("\n".join(2 * [row.tobytes().hex() for row in points_for("hamming", FEW)]))

    Path("many.txt").write_text("\n".join(row.tobytes().hex() for row in points_for("hamming", 5000)))


def use_commands() -> None:
    write_inputs()
    for line in COMMAND_LINES:
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == 0, f"{line}: {result.output}"


def run(folder: Path) -> None:
    with contextlib.chdir(folder), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for number, (metric, count, options) in enumerate(kinds_of_index()):
            use_index(metric, count, options, Path(f"{number}.lsh"))
        use_shards(Path("0.lsh"))
        use_large_index(Path("large.lsh"))
        use_sketches()
        use_commands()

"""One machine's turn with a folder of indexes: `python -m tools.arm.exchange FOLDER`.

It must find each index that is there sound, and answer as the last machine did. Then it writes to each, and adds
indexes of its own. `check` hashes every stored point again, so it fails if two machines hash differently.
"""

import mmap
import pickle
import platform
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np

import lshstore
from tools.kernels.workload import DIM, MANY, RADII, kinds_of_index, points_for

QUERIES = 5
TOLERANCE = 1e-5  # a distance is a sum, which each CPU adds in its own order


def points_like(index: lshstore.Index, metric: str, count: int) -> Any:
    return points_for(metric, count, index.stats()["dim"])


def answers(index: lshstore.Index, metric: str) -> list[Any]:
    queries = points_like(index, metric, QUERIES)
    found = [index.query(query, 5, exact=True) for query in queries]
    found += index.query_many(queries, 5, threads=2) + index.query_many(queries, 5, where={"n": {"$lt": 5}})
    found += [index.within(query, RADII[metric]) for query in queries if metric in RADII]
    return [hits.distances for hits in found]


def add(index: lshstore.Index, points: Any) -> None:
    index.insert_many(points, payloads=[{"n": row % 7} for row in range(len(points))])


def leave(index: lshstore.Index, metric: str) -> None:
    if faults := index.check():
        sys.exit(f"{index.path}: {faults[0]}")
    index.path.with_suffix(".answers").write_bytes(pickle.dumps((metric, answers(index, metric))))


def take_over(path: Path) -> None:
    metric, expected = pickle.loads(path.with_suffix(".answers").read_bytes())
    with lshstore.open(path, sync=False) as index:
        for ours, theirs in zip(answers(index, metric), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=TOLERANCE, atol=TOLERANCE, err_msg=str(path))
        index.delete_many(list(index)[10:30])
        add(index, points_like(index, metric, 100))
        leave(index, metric)


def require_tight_packing(path: Path) -> None:
    """With LMDB's own choice of pages, these points would take 1.64 times their size where pages are of 16 KiB."""
    points = np.ones((1000, 384), np.float32)
    with lshstore.create(path, "euclidean", sync=False) as index:
        index.insert_many(points)
        ratio = index.stats()["point_bytes"] / points.nbytes
    shutil.rmtree(path)
    print(f"With pages of {mmap.PAGESIZE} bytes, points of 384 dimensions take {ratio:.2f} times their size.")
    if ratio > 1.1:
        sys.exit("That is too much.")


def main() -> None:
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    paths, machine, made = sorted(folder.glob("*.lsh")), platform.machine(), 0
    require_tight_packing(folder / "packing")
    for path in paths:
        take_over(path)
    for number, (metric, count, options) in enumerate(kinds_of_index()):
        slow = machine != "x86_64" and count == MANY and metric not in ("cosine", "hamming")  # under emulation
        if not slow and not (path := folder / f"{machine}-{number}-{metric}.lsh").exists():
            with lshstore.create(path, metric, seed=0, sync=False, filterable=["n"], **options) as index:
                add(index, points_for(metric, count, options.get("dim", DIM)))
                leave(index, metric)
            made += 1
    print(f"{machine}: took over {len(paths)} indexes, and made {made}.")


if __name__ == "__main__":
    main()

"""Write the indexes that hold later releases to the current file format: `python -m tools.make_fixtures FOLDER`.

Those in tests/format1 and tests/format2 were each made once, by their release, and must never be made again.
"""

import lzma
import sys
import tempfile
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID

import msgpack
import numpy as np

import lshstore

SMALL, LARGE = 60, 4400  # without a radius, an index has tables only once it is large
RANDOM: dict[str, Any] = {"expected_size": 1000, "delta": 0.2}
CASES: dict[str, tuple[int, dict[str, Any]]] = {
    "cosine-adaptive": (LARGE, {"dim": 3, "dtype": "float16"}),
    "cosine-adaptive-fine": (LARGE, {"dim": 72}),  # long enough to have fine codes
    "cosine-cross-polytope": (SMALL, {"dim": 5, "r": 0.05, "family": "cross-polytope", **RANDOM}),
    "cosine-hyperplane": (SMALL, {"dim": 5, "r": 0.05, "dtype": "float16", **RANDOM}),
    "cosine-scanning": (SMALL, {"dim": 5}),
    "dot-adaptive": (LARGE, {"dim": 2, "dtype": "uint8"}),
    "edit-minhash": (LARGE, {"tables": 3, "hashes": 2}),
    "euclidean-adaptive": (LARGE, {"dim": 2}),
    "euclidean-ball-lattice": (SMALL, {"dim": 5, "r": 20, "family": "ball-lattice", **RANDOM}),
    "euclidean-carved": (1100, {"dim": 3, "r": 4, "family": "carved", "tables": 3, "expected_size": 1000}),
    "euclidean-cross-polytope": (SMALL, {"dim": 5, "r": 20, "family": "cross-polytope", **RANDOM}),
    "euclidean-p-stable": (SMALL, {"dim": 5, "r": 10, "r_max": 40, **RANDOM}),
    "hamming-adaptive": (LARGE, {"dim": 21}),
    "hamming-bit-sampling": (SMALL, {"dim": 21, "r": 3, **RANDOM}),
    "hamming-bit-sampling-covering": (LARGE, {"dim": 21, "r": 2, "delta": 0}),
    "jaccard-minhash": (SMALL, {"r": 0.5, "shingle": "char:3", **RANDOM}),
    "jaccard-minhash-words": (SMALL, {"r": 0.5, "shingle": "word:2", **RANDOM}),
    "manhattan-p-stable": (SMALL, {"dim": 5, "r": 40, "dtype": "uint8", **RANDOM}),
    "minkowski-p-stable": (SMALL, {"dim": 5, "r": 30, "p": 1.5, **RANDOM}),
    "norm-adaptive": (LARGE, {"facets": [[1, 0], [0, 2], [1, 1]], "dtype": "uint8"}),
    "transport-p-stable": (LARGE, {"places": [[0, 0], [0, 1], [2, 1]], "tables": 3, "hashes": 2}),
    "ulam-minhash": (LARGE, {"dim": 7, "tables": 3, "hashes": 2}),
}
TYPED = [date(2024, 2, 29), datetime(2024, 3, 1, 12), datetime(2024, 3, 1, tzinfo=UTC), UUID(int=7), Decimal("0.1")]
QUERIES = [3, 6, 20, 21, 22, 23]  # the ids whose points are asked about
WORDS = ["ash", "Birch", "cedar", "élm", "fir", "ЛИПА", "oak", "松"]


def points_for(metric: str, count: int, dim: int, rng: np.random.Generator) -> list[Any]:
    if metric == "hamming":
        return list(np.packbits(rng.random((count, dim)) < 0.3, axis=1))
    if metric == "ulam":
        return [rng.permutation(dim) for _ in range(count)]
    if metric == "edit":
        return ["".join(rng.choice(list("abcdeé"), rng.integers(2, 6))) for _ in range(count)]
    if metric == "jaccard":
        texts = ["  ".join(rng.choice(WORDS, rng.integers(2, 7))) for _ in range(count - 3)]
        return [{1, "1", b"1", -(2**70)}, {1, "1", "oak"}, "long text " * 80, *texts]
    centres = rng.integers(30, 220, (3, dim))
    noise = rng.normal(0, 7, (count, min(dim, 5)))[:, np.arange(dim) % 5]  # repeated, so that it compresses
    return list((centres[rng.integers(0, 3, count)] + noise).round().clip(1, 255))


def plain(point: Any) -> Any:
    """As msgpack can hold it: numbers as a list, and a set as its members' sorted reprs."""
    return sorted(map(repr, point)) if isinstance(point, set) else point if isinstance(point, str) else point.tolist()


def write(name: str, folder: Path, scratch: Path) -> None:
    count, options = CASES[name]
    metric, rng = name.split("-")[0], np.random.default_rng(1)
    points = points_for(metric, count, options.get("dim", 3 if metric == "transport" else 2), rng)
    special: list[Any] = ["007", "é" * 3000, -(2**63), 2**63 - 1, 1000000]
    payloads = [
        {"n": i, "tags": ["a", b"b", None, True, 2**60][: i % 6], "long": "x" * 600 * (i == 7)} for i in range(20)
    ]
    with lshstore.create(scratch / name, metric, seed=1, filterable=["n", "tags", "doc.at"], **options) as index:
        index.insert_many(points, [None] * 9 + special + [None] * (count - 14), payloads + [None] * (count - 20))
        index.set_payload(40, {"doc": {"at": TYPED}})
        index.insert_many([points[30]] * 140)  # a slot with a second part
        if count == SMALL:
            index.rebuild()  # so that both sides are covered
        index.delete_many([4, 5, 25])
        queries = [item.point for item in index.get_many(QUERIES)]
        if "adaptive" in name:
            index.calibrate(queries)
        expected = {
            "stats": {key: index.stats()[key] for key in ("points", "metric", "dim", "family", "tables", "hashes")},
            "items": [[item.id, plain(item.point), item.payload] for item in index.get_many(list(index))],
            "queries": QUERIES,
            "nearest": [index.query(query, 5, exact=True).distances.tolist() for query in queries],
            "within": [index.within(query).ids for query in queries] if "r" in options else None,
            "next_id": count - 5 + 140,
        }
        index.backup(scratch / f"{name}-packed")
    (folder / f"{name}.mdb.xz").write_bytes(lzma.compress((scratch / f"{name}-packed" / "data.mdb").read_bytes()))
    (folder / f"{name}.msgpack.xz").write_bytes(lzma.compress(msgpack.packb(expected, default=repr)))


def main() -> None:
    folder = Path(sys.argv[1])
    folder.mkdir()  # it fails rather than replace released files
    with tempfile.TemporaryDirectory() as scratch:
        for name in CASES:
            write(name, folder, Path(scratch))


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
"""Make the real-data benchmark sets from Debian and PyPI packages.

    pip install numpy scipy opencv-python-headless safetensors 'tokenizers<1' wordllama
    apt-get update
    python tools/bench/make_datasets.py OUT_DIR [fashion sift orb text wide passages foreign]

Each vector set is a folder: base.npy, queries.npy (1,000 rows that are not in base) and
kth.npy (the exact distance of each query's 1st to 100th neighbour).

    fashion  60,000 x 784 float32, euclidean   Fashion-MNIST (Zalando Research)
    sift     1,000,000 x 128 float32, euclidean SIFT descriptors of desktop wallpapers
    orb      1,000,000 x 256 bits, hamming      ORB descriptors of the same pictures
    text     about 360,000 x 256 float32, cosine  GCIDE and WordNet, embedded by WordLlama
    wide     100,000 x 768 float32, cosine      three consecutive entries of `text`, joined into one vector

The set `foreign` holds queries for `text` that are unlike its entries, 1,000 of each kind, embedded by the same model:
words.npy (single words of WordNet), code.npy (lines of Python's library) and questions.npy (from Debian's fortunes).

The set `passages` is the same GCIDE and WordNet entries as text, one a line: base.txt,
queries.txt (5,000 lines) and near.npy, a row (query, base line, Jaccard similarity) for each
pair at 0.5 or more. A line stands for the set of its lower-cased 5-character substrings.
"""

import gzip
import importlib.util
import re
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

QUERIES = 1000
WALLPAPERS = ["plasma-workspace-wallpapers", "mate-backgrounds", "lomiri-wallpapers-16.04", "ukui-wallpapers"]


def unpack(out: Path, package: str) -> Path:
    root = out / "packages" / package
    if not (root / "usr").exists():
        root.mkdir(parents=True, exist_ok=True)
        subprocess.run(["apt-get", "download", "-qq", package], cwd=root, check=True, stderr=subprocess.DEVNULL)
        subprocess.run(["dpkg-deb", "-x", next(root.glob("*.deb")), root], check=True)
    return root / "usr" / "share"


def split(rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    rows = np.ascontiguousarray(rows)
    _, first = np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), return_index=True)
    rows = rows[np.random.default_rng(0).permutation(np.sort(first))]
    return rows[QUERIES : QUERIES + size], rows[:QUERIES]


def pictures(out: Path) -> Iterator[np.ndarray]:
    """Yield each distinct wallpaper once, in grey, as tiles of at most 1024 x 1024."""
    import cv2

    unpacked = (f for p in WALLPAPERS for f in sorted(unpack(out, p).rglob("*")))
    files = [f for f in unpacked if f.suffix in (".jpg", ".png") and not f.is_symlink()]
    seen = set()
    for file in sorted(files, key=lambda f: -f.stat().st_size):
        name = str(file).split("/contents/")[0].split("_3840x")[0].split("_5640x")[0].removesuffix(".jpg")
        if name in seen:
            continue
        seen.add(name)
        image: Any = cv2.imread(str(file), cv2.IMREAD_GRAYSCALE)
        for y in range(0, image.shape[0] - 128, 1024):
            for x in range(0, image.shape[1] - 128, 1024):
                yield image[y : y + 1024, x : x + 1024]


def descriptors(out: Path, detector: Any) -> np.ndarray:
    found = (detector.detectAndCompute(tile, None)[1] for tile in pictures(out))
    return np.concatenate([rows for rows in found if rows is not None])


def fashion(out: Path) -> tuple[np.ndarray, np.ndarray]:
    folder = unpack(out, "dataset-fashion-mnist") / "datasets" / "fashion-mnist"

    def read(name: str) -> np.ndarray:
        raw = gzip.decompress((folder / f"{name}-images-idx3-ubyte.gz").read_bytes())
        return np.frombuffer(raw, np.uint8, offset=16).reshape(-1, 784).astype(np.float32)

    return read("train"), read("t10k")[:QUERIES]


def sift(out: Path) -> tuple[np.ndarray, np.ndarray]:
    import cv2

    return split(descriptors(out, cv2.SIFT.create(contrastThreshold=0.02)), 1_000_000)


def orb(out: Path) -> tuple[np.ndarray, np.ndarray]:
    import cv2

    return split(descriptors(out, cv2.ORB.create(nfeatures=6000, fastThreshold=10)), 1_000_000)


def dictionary_entries(out: Path) -> list[str]:
    gcide = gzip.decompress((unpack(out, "dict-gcide") / "dictd" / "gcide.dict.dz").read_bytes())
    entries = [" ".join(p.replace("[1913 Webster]", "").split()) for p in gcide.decode("latin-1").split("\n\n")]
    for file in sorted((unpack(out, "wordnet-base") / "wordnet").glob("data.*")):
        entries += [line.split("|")[1].strip() for line in file.read_text().splitlines() if "|" in line]
    return [entry for entry in entries if len(entry) >= 20]


def embed(texts: list[str]) -> np.ndarray:
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    # Only its bundled weights are wanted, so it is found but not imported.
    spec = importlib.util.find_spec("wordllama")
    if spec is None or spec.origin is None:
        sys.exit("Embedding texts needs the package wordllama: pip install wordllama")
    model = Path(spec.origin).parent
    weights = next(iter(load_file(model / "weights" / "l2_supercat_256.safetensors").values())).astype(np.float32)
    tokenizer = Tokenizer.from_file(str(model / "tokenizers" / "l2_supercat_tokenizer_config.json"))
    encoded = tokenizer.encode_batch(texts, add_special_tokens=False)
    return np.stack([weights[e.ids].mean(axis=0) for e in encoded])


def text(out: Path) -> tuple[np.ndarray, np.ndarray]:
    return split(embed(dictionary_entries(out)), 1_000_000)


def wide(out: Path) -> tuple[np.ndarray, np.ndarray]:
    parts = embed(dictionary_entries(out))
    parts /= np.linalg.norm(parts, axis=1, keepdims=True)
    return split(parts[: len(parts) // 3 * 3].reshape(-1, 3 * parts.shape[1]), 100_000)


def write_foreign(out: Path, folder: Path) -> None:
    nouns = (unpack(out, "wordnet-base") / "wordnet" / "index.noun").read_text()
    library = "\n".join(file.read_text("utf-8") for file in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")))
    sayings = sorted((unpack(out, "fortunes") / "games" / "fortunes").glob("*.u8"))
    prose = " ".join(word for file in sayings for word in file.read_text("utf-8", "replace").split())
    kinds = {
        "words": re.findall(r"^[a-z]{3,}(?= )", nouns, re.MULTILINE),
        "code": re.findall(r"^ *([a-z].{18,}[):])$", library, re.MULTILINE),
        "questions": re.findall(r"\b(?:Who|What|When|Where|Why|How|Which|Is|Are|Do|Did|Can)\b[\w ,']{15,150}\?", prose),
    }
    for kind, texts in kinds.items():
        chosen = np.random.default_rng(0).permutation(sorted(set(texts)))[:QUERIES]
        np.save(folder / f"{kind}.npy", embed(chosen.tolist()))


def nearest_distances(base: np.ndarray, queries: np.ndarray, metric: str) -> np.ndarray:
    if metric == "hamming":
        base, queries = np.unpackbits(base, axis=1), np.unpackbits(queries, axis=1)
    base, queries = base.astype(np.float64), queries.astype(np.float64)
    if metric == "cosine":
        base /= np.linalg.norm(base, axis=1, keepdims=True)
        queries /= np.linalg.norm(queries, axis=1, keepdims=True)
    norms = np.einsum("ij,ij->i", base, base)
    parts = []
    for block in np.array_split(queries, 10):
        squared = norms - 2 * block @ base.T + np.einsum("ij,ij->i", block, block)[:, None]
        parts.append(np.sort(np.partition(squared, 100, axis=1)[:, :100], axis=1).clip(0))
    squared = np.concatenate(parts)
    return np.asarray({"euclidean": np.sqrt(squared), "cosine": squared / 2, "hamming": squared}[metric])


def shingle_matrix(lines: list[str]) -> Any:
    """A sparse 0/1 matrix with a row for each line and a column for each 5-character substring."""
    from scipy.sparse import csr_array

    column: dict[str, int] = {}
    lowered = (line.lower() for line in lines)
    sets = [np.array(list({column.setdefault(s[i : i + 5], len(column)) for i in range(len(s) - 4)})) for s in lowered]
    sizes = np.array([len(members) for members in sets])
    return csr_array((np.ones(sizes.sum(), np.int32), np.concatenate(sets), np.r_[0, sizes.cumsum()]))


def similar_lines(base: list[str], queries: list[str]) -> np.ndarray:
    matrix = shingle_matrix(queries + base)
    sizes = np.diff(matrix.indptr)
    by_member = matrix[len(queries) :].T.tocsr()
    found = []
    for start in range(0, len(queries), 100):
        shared = (matrix[start : start + 100] @ by_member).tocoo()
        query, line = shared.row + start, shared.col
        jaccard = shared.data / (sizes[query] + sizes[line + len(queries)] - shared.data)
        found.append(np.column_stack([query, line, jaccard])[jaccard >= 0.5])
    return np.concatenate(found)


def write_passages(out: Path, folder: Path) -> None:
    lines = sorted({" ".join(entry.split()) for entry in dictionary_entries(out)})
    lines = [lines[i] for i in np.random.default_rng(0).permutation(len(lines))]
    base, queries = lines[5000:], lines[:5000]
    (folder / "base.txt").write_text("\n".join(base) + "\n", encoding="utf-8")
    (folder / "queries.txt").write_text("\n".join(queries) + "\n", encoding="utf-8")
    np.save(folder / "near.npy", similar_lines(base, queries))


def write_vectors(out: Path, folder: Path) -> None:
    make, metric = VECTOR_SETS[folder.name]
    base, queries = make(out)
    np.save(folder / "base.npy", base)
    np.save(folder / "queries.npy", queries)
    np.save(folder / "kth.npy", nearest_distances(base, queries, metric))


VECTOR_SETS = {
    "fashion": (fashion, "euclidean"),
    "sift": (sift, "euclidean"),
    "orb": (orb, "hamming"),
    "text": (text, "cosine"),
    "wide": (wide, "cosine"),
}
# For each other set, what writes it, and the file that it writes last.
OTHER_SETS = {"passages": (write_passages, "near.npy"), "foreign": (write_foreign, "questions.npy")}

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    out = Path(sys.argv[1]).resolve()
    for name in sys.argv[2:] or [*VECTOR_SETS, *OTHER_SETS]:
        write, last_file = OTHER_SETS.get(name, (write_vectors, "kth.npy"))
        if not (out / name / last_file).exists():
            (out / name).mkdir(parents=True, exist_ok=True)
            write(out, out / name)
        print(name, "is ready", flush=True)

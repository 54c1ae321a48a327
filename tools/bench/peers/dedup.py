"""The peers as whole programs, from zstd shards of JSON Lines to such shards without their near-duplicates.

    python -m tools.bench.peers.dedup PEER SHINGLE SIMILARITY FOLDER OUT

Each uses two cores for every step that it can, and judges a candidate by its signature, since it keeps no texts.
"""

import json
import multiprocessing
import os
import sys
from collections.abc import Iterator
from itertools import compress
from pathlib import Path
from typing import Any

from lshstore.files import compression

CORES = 2
# The fewest hashes with which a pair at similarity 0.8 becomes a candidate 99 times in 100, as with our default.
BANDS, ROWS = 16, 6
_TOGETHER = 16  # documents, so that their shingles stay in the CPU's cache


def lines_of(shard: Path) -> list[bytes]:
    with shard.open("rb") as file:
        lines: list[bytes] = compression.decompressed("zstd", file).read().splitlines(keepends=True)
    return lines


def write(shard: Path, lines: list[bytes]) -> None:
    with shard.open("wb") as file, compression.compressed("zstd", file) as out:
        out.write(b"".join(lines))


def shingles(text: str, shingle: str) -> list[str]:
    unit, length = shingle.split(":")
    text, size = text.lower(), int(length)
    if unit == "char":
        return [text[at : at + size] for at in range(len(text) - size + 1)]
    words = text.split()
    return list(map(" ".join, zip(*(words[at:] for at in range(size)), strict=False)))


def _texts(shard: Path) -> list[str]:
    return [json.loads(line)["text"] for line in lines_of(shard)]


def _signatures(job: tuple[Path, str]) -> list[Any]:
    from rensa import RMinHash

    texts, found = _texts(job[0]), []
    for start in range(0, len(texts), _TOGETHER):
        sets = [shingles(text, job[1]) for text in texts[start : start + _TOGETHER]]
        found += RMinHash.from_token_sets(sets, BANDS * ROWS, 42)
    return found


def rensa(pool: Any, shards: list[Path], shingle: str, similarity: float) -> Iterator[list[bool]]:
    """It takes shingles, not texts, so Python cuts them."""
    from rensa import RMinHashLSH

    index, kept = RMinHashLSH(similarity, BANDS * ROWS, BANDS), list[Any]()
    for signatures in pool.imap(_signatures, [(shard, shingle) for shard in shards]):
        flags = []
        for signature in signatures:
            flags.append(all(signature.jaccard(kept[other]) < similarity for other in index.query(signature)))
            if flags[-1]:
                index.insert(len(kept), signature)
                kept.append(signature)
        yield flags


def gaoya(_: Any, shards: list[Path], shingle: str, similarity: float) -> Iterator[list[bool]]:
    """Its batch calls have threads of their own."""
    from gaoya.minhash import MinHashStringIndex

    unit, length = shingle.split(":")
    sizes, kept = (int(length),) * 2, list[bool]()
    index = MinHashStringIndex(32, similarity, BANDS, ROWS, None, unit, True, sizes, "smallvec")
    for texts in map(_texts, shards):
        first = len(kept)
        index.par_bulk_insert_docs(list(range(first, first + len(texts))), texts)
        for number, like in enumerate(index.par_bulk_query(texts), first):
            kept.append(not any(other < number and kept[other] for other in like))
        yield kept[first:]


def _copy(shard: Path, flags: list[bool], out: Path) -> None:
    write(out / shard.name, list(compress(lines_of(shard), flags)))


def main(peer: str, shingle: str, similarity: str, folder: str, out: str) -> None:
    shards = sorted(Path(folder).iterdir())
    os.environ["RAYON_NUM_THREADS"] = str(CORES if peer == "gaoya" else 1)
    Path(out).mkdir()
    with multiprocessing.get_context("fork").Pool(CORES) as pool:
        found = {"rensa": rensa, "gaoya": gaoya}[peer](pool, shards, shingle, float(similarity))
        for copy in [pool.apply_async(_copy, (*job, Path(out))) for job in zip(shards, found, strict=True)]:
            copy.get()


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The near-duplicate peers. Each builds in RAM from raw lines, and returns a search from a raw line to line numbers."""

from collections.abc import Callable
from typing import NamedTuple

from tools.bench.passages import LEAST, SIMILARITY

Search = Callable[[str], list[int]]

PERMUTATIONS = 128
SEED = 42


class Banding(NamedTuple):
    bands: int
    rows: int

    def __str__(self) -> str:
        return f"{self.bands} bands of {self.rows}"


# Fewest candidates first.
BANDINGS = [Banding(PERMUTATIONS // rows, rows) for rows in (8, 7, 6, 5, 4, 3)]
USUAL_BANDING = Banding(32, 4)


def shingles(line: str) -> list[str]:
    line = line.lower()
    return [line[i : i + 5] for i in range(len(line) - 4)]


def rensa(lines: list[str], banding: Banding) -> Search:
    from rensa import RMinHash, RMinHashLSH

    permutations = banding.bands * banding.rows
    index = RMinHashLSH(SIMILARITY, permutations, banding.bands)
    # The batch calls are its fastest, and small batches keep the shingles in the CPU's cache.
    for start in range(0, len(lines), 256):
        batch = [shingles(line) for line in lines[start : start + 256]]
        index.insert_matrix(RMinHash.digest_matrix_from_token_sets(batch, permutations, SEED), start)

    def search(line: str) -> list[int]:
        minhash = RMinHash(permutations, SEED)
        minhash.update(shingles(line))
        found: list[int] = index.query(minhash)
        return found

    return search


def checked(search: Search, lines: list[str]) -> Search:
    """Follow `search` with an exact check in Python. Keeping every line's set instead would take gigabytes."""

    def search_and_check(line: str) -> list[int]:
        candidates = search(line)
        if not candidates:
            return candidates
        members = set(shingles(line))
        return [row for row in candidates if _similar(members, set(shingles(lines[row])))]

    return search_and_check


def _similar(a: set[str], b: set[str]) -> bool:
    both = len(a & b)
    return both >= LEAST * (len(a) + len(b) - both)


def gaoya(lines: list[str]) -> Search:
    from gaoya.minhash import MinHashStringIndex

    bands, rows = USUAL_BANDING
    index = MinHashStringIndex(32, SIMILARITY, bands, rows, analyzer="char", lowercase=True, ngram_range=(5, 5))
    index.par_bulk_insert_docs(list(range(len(lines))), lines)
    search: Search = index.query
    return search


def datasketch(lines: list[str]) -> Search:
    from datasketch import MinHash, MinHashLSH

    def encoded(line: str) -> list[bytes]:
        return [shingle.encode() for shingle in set(shingles(line))]

    index = MinHashLSH(SIMILARITY, PERMUTATIONS)
    for row, minhash in enumerate(MinHash.generator(map(encoded, lines), num_perm=PERMUTATIONS)):
        index.insert(row, minhash, check_duplication=False)
    empty = MinHash(PERMUTATIONS)  # copying it saves drawing the permutations for each query

    def search(line: str) -> list[int]:
        minhash = empty.copy()
        minhash.update_batch(encoded(line))
        found: list[int] = index.query(minhash)
        return found

    return search

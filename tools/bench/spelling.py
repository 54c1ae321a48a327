"""How well an `edit` index with default settings corrects spelling.

    python -m tools.bench.spelling /usr/share/dict/american-english

It exits with 1 if `query(word, k=1)` finds a true nearest word for under 90% of the misspellings, or measures 5% of
the words or more.
"""

import argparse
import random
import string
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import lshstore

LEAST_RECALL = 0.9
MOST_MEASURED = 0.05


def misspelt(word: str, edits: int, rng: random.Random) -> str:
    """The word with letters inserted, deleted or replaced, at random places."""
    for _ in range(edits):
        kind = rng.choice(("insert", "delete", "replace")) if word else "insert"
        at = rng.randrange(len(word) + (kind == "insert"))
        letter = rng.choice([letter for letter in string.ascii_lowercase if letter != word[at : at + 1]])
        word = word[:at] + ("" if kind == "delete" else letter) + word[at + (kind != "insert") :]
    return word


def timed(index: lshstore.Index, queries: list[str], k: int, exact: bool) -> tuple[list[lshstore.Hits], float]:
    """The answers, and the milliseconds for each."""
    index.query(queries[0], k, exact=exact)
    start = time.process_time()
    answers = [index.query(query, k, exact=exact) for query in queries]
    return answers, 1000 * (time.process_time() - start) / len(queries)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", type=Path, help="a file with one word a line, in UTF-8")
    parser.add_argument("--queries", type=int, default=1000, help="for each number of edits")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    words, rng, met = options.words.read_text(encoding="utf-8").split(), random.Random(options.seed), True
    with tempfile.TemporaryDirectory() as folder, lshstore.create(f"{folder}/w", "edit", seed=options.seed) as index:
        index.insert_many(words)
        stats = index.stats()
        print(
            f"{len(words):,} words, {stats['tables']} tables of {stats['hashes']}, {stats['file_bytes'] / 1e6:.0f} MB"
        )
        print("edits   k  recall  measured      ms  exact ms")
        for edits in (1, 2):
            queries = [misspelt(rng.choice(words), edits, rng) for _ in range(options.queries)]
            for k in (1, 10):
                (found, ms), (truth, exact_ms) = timed(index, queries, k, False), timed(index, queries, k, True)
                # Many words tie, and any of them is a true answer.
                recall = np.mean([a.distances <= b.distances[-1] for a, b in zip(found, truth, strict=True)])
                measured = np.mean([hits.stats.distances for hits in found]) / len(words)
                print(f"{edits:5} {k:3} {recall:7.1%} {measured:9.2%} {ms:7.2f} {exact_ms:9.2f}")
                met &= k > 1 or bool(recall >= LEAST_RECALL and measured < MOST_MEASURED)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())

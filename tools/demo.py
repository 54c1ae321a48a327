"""The main job on real data: index handwritten digits, query them, delete some, reopen and compact."""

import tempfile
from pathlib import Path

import numpy as np
from sklearn.datasets import load_digits

import lshstore

RADIUS = 18
HELD_OUT = 200


def main() -> None:
    images, digits = load_digits(return_X_y=True)
    queries, answers = images[:HELD_OUT], digits[:HELD_OUT]
    print("The first run compiles the kernels, which takes about half a minute.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "digits.lsh"
        with lshstore.create(path, "euclidean", r=RADIUS, expected_size=len(images), filterable=["digit"]) as index:
            index.insert_many(images[HELD_OUT:], payloads=[{"digit": digit} for digit in digits[HELD_OUT:]])
            stats = index.stats()
            print(f"Built: {stats['points']:,} images in {stats['tables']} tables of {stats['hashes']} hashes.")

            guesses = [hits[0].payload["digit"] for hits in index.query_many(queries, k=1)]
            print(f"The nearest image shows the right digit for {np.mean(guesses == answers):.0%} of the new ones.")

            found = sum(len(index.within(query)) for query in queries)
            there = sum(int((hits.distances <= RADIUS).sum()) for hits in index.query_many(queries, 500, exact=True))
            print(f"`within` found {found} of the {there} images within {RADIUS}; it promises {stats['success']:.0%}.")

            low = index.query(queries[0], k=len(index), where={"digit": {"$lt": 5}})
            index.delete_many(low.ids)
            print(f"Deleted the {len(low):,} images of 0 to 4.")

        with lshstore.open(path) as index:
            hit = index.query(queries[0], k=1)[0]
            print(f"Reopened with {len(index):,}. The nearest to a {answers[0]} is now a {hit.payload['digit']}.")
            before = index.stats()["file_bytes"]
            index.compact()
            print(f"Compacted from {before:,} to {index.stats()['file_bytes']:,} bytes.")
            print("Problems found by `check`:", index.check() or "none")


if __name__ == "__main__":
    main()

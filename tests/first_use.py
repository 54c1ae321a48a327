"""A program: search each index in a folder from many threads at once, as the first thing that a process does with it.

It needs only lshstore, so that any Python can run it. It prints a line for each index.
"""

import faulthandler
import importlib
import multiprocessing
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import lshstore

THREADS = 8


def searches(index, queries, radius):
    even = range(0, len(index), 2)
    yield lambda: index.query_many(queries, 3, threads=THREADS)
    yield lambda: index.query_many(queries, 3, threads=THREADS, where={"n": {"$lt": 5}})
    yield lambda: index.query_many(queries, 3, threads=THREADS, among=even)
    yield lambda: [index.query(query, 3, where={"other": 1}) for query in queries[:4]]
    yield lambda: [index.query(query, 3, exact=True) for query in queries[:2]]
    if radius is not None:
        yield lambda: [index.within(query, radius, where={"n": {"$ne": 6}}) for query in queries[:4]]


def check(path):
    """Each search comes first on a handle of its own. Afterwards, with nothing left to race for, it must agree."""
    sys.setswitchinterval(1e-5)
    queries, radius = pickle.loads(path.with_suffix(".queries").read_bytes())
    for number in range(5 if radius is None else 6):
        with lshstore.open(path) as index, ThreadPoolExecutor(THREADS) as pool:
            search, start = list(searches(index, queries, radius))[number], threading.Barrier(3)

            def answer(together, search=search, start=start):
                if together:
                    start.wait()
                return [list(hits) for hits in search()]

            *racing, right = *pool.map(answer, [True] * start.parties), answer(False)
            assert any(right) and all(found == right for found in racing), f"search {number} differs"


if __name__ == "__main__":
    faulthandler.enable()
    importlib.import_module("lshstore.native.jit")  # the slow import, once for all the processes; it loads no kernel
    for path in sorted(Path(sys.argv[1]).glob("*.lsh")):
        child = multiprocessing.get_context("fork").Process(target=check, args=(path,))
        child.start()
        child.join()
        print(path.stem, "ok" if child.exitcode == 0 else f"ended with {child.exitcode}", flush=True)

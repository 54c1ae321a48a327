"""DiskANN's side of the `disk` suite. diskannpy pins an old NumPy, so this runs in an environment of its own.

    python diskann_worker.py FOLDER DATA_SET

It builds its index in FOLDER unless that is there, and prints a line. Then, for each line "LIST BEAM" that it reads,
it answers the set's queries one by one, and prints a line of JSON. DiskANN's own chatter goes to standard error.
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import diskannpy
import numpy as np

K = 10
THREADS = 2  # with 1, its search hangs. Its build takes 1: on a busy machine, more spend their time on a lock.
BUILD = {"graph_degree": 32, "complexity": 48, "search_memory_maximum": 0.025, "build_memory_maximum": 4.0}


def _unit(path: Path) -> Any:
    points = np.load(path)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _counter(file: str, name: str) -> int:
    lines = Path(f"/proc/self/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def main() -> None:
    folder, data = map(Path, sys.argv[1:])
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    if not (built := folder / "built").exists():
        folder.mkdir(parents=True, exist_ok=True)
        diskannpy.build_disk_index(_unit(data / "base.npy"), "l2", str(folder), num_threads=1, **BUILD)
        built.touch()
        os.dup2(replies.fileno(), 1)
        os.execv(sys.executable, sys.orig_argv)  # so that the build's memory is not counted
    queries, before = _unit(data / "queries.npy"), _counter("status", "RssAnon")
    index = diskannpy.StaticDiskIndex(str(folder), num_threads=THREADS, num_nodes_to_cache=0)
    print("ready", file=replies)
    for line in sys.stdin:
        length, beam = map(int, line.split())
        read, start = _counter("io", "read_bytes"), time.perf_counter()
        answers = [index.search(query, K, length, beam).identifiers.tolist() for query in queries]
        seconds, read = time.perf_counter() - start, _counter("io", "read_bytes") - read
        memory = 1024 * (_counter("status", "RssAnon") - before)
        figures = {"answers": answers, "seconds": seconds / len(queries), "read": read / len(queries), "memory": memory}
        print(json.dumps(figures), file=replies)


if __name__ == "__main__":
    main()

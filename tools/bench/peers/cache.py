"""Keeps the peers' built indexes between runs, each with the time that its build took."""

import json
import re
import time
from dataclasses import dataclass
from pathlib import Path

from tools.bench.peers.topk import Peer
from tools.bench.vectors import VectorSet


@dataclass(frozen=True)
class Build:
    seconds: float
    cpu_seconds: float
    cached: bool

    def __str__(self) -> str:
        # A build that shared its cores with other work looks slower than it is, and this is how to tell.
        busy = f"kept {self.cpu_seconds / self.seconds:.1f} cores busy"
        return f"{busy}; cached: timed in an earlier run" if self.cached else busy


def obtain(peer: Peer, vectors: VectorSet, cache: Path | None) -> Build:
    """Make `peer` ready to search, from the cache if it is there."""
    if cache is None:
        return _build(peer, vectors)
    folder = _folder(peer, vectors, cache)
    record = folder / "build.json"
    if record.exists():
        peer.load(folder)
        return Build(**json.loads(record.read_text()), cached=True)
    build = _build(peer, vectors)
    folder.mkdir(parents=True, exist_ok=True)
    peer.save(folder)
    # Written last, so that an interrupted save is not taken for an index.
    record.write_text(json.dumps({"seconds": build.seconds, "cpu_seconds": build.cpu_seconds}))
    return build


def holds(peer: Peer, vectors: VectorSet, cache: Path | None) -> bool:
    return cache is not None and (_folder(peer, vectors, cache) / "build.json").exists()


def _folder(peer: Peer, vectors: VectorSet, cache: Path) -> Path:
    return cache / vectors.fingerprint / re.sub(r"\W+", "-", f"{peer.name} {peer.recipe}").lower()


def _build(peer: Peer, vectors: VectorSet) -> Build:
    points = peer.prepare_points(vectors.base)
    start, cpu_start = time.perf_counter(), time.process_time()
    peer.build(points)
    return Build(time.perf_counter() - start, time.process_time() - cpu_start, cached=False)

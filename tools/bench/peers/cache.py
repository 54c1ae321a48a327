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
    cached: bool


def obtain(peer: Peer, vectors: VectorSet, cache: Path | None) -> Build:
    """Make `peer` ready to search, from the cache if it is there."""
    if cache is None:
        return _build(peer, vectors)
    folder = cache / vectors.fingerprint / re.sub(r"\W+", "-", f"{peer.name} {peer.recipe}").lower()
    record = folder / "build.json"
    if record.exists():
        peer.load(folder)
        return Build(json.loads(record.read_text())["seconds"], cached=True)
    build = _build(peer, vectors)
    folder.mkdir(parents=True, exist_ok=True)
    peer.save(folder)
    # Written last, so that an interrupted save is not taken for an index.
    record.write_text(json.dumps({"seconds": build.seconds}))
    return build


def _build(peer: Peer, vectors: VectorSet) -> Build:
    points = peer.prepare_points(vectors.base)
    start = time.perf_counter()
    peer.build(points)
    return Build(time.perf_counter() - start, cached=False)

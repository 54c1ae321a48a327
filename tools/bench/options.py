"""What the command line tells a suite."""

from dataclasses import dataclass
from pathlib import Path

from tools.bench import vectors


@dataclass(frozen=True)
class Options:
    data: Path
    scratch: Path
    sets: tuple[str, ...]
    limit: int | None
    rounds: int
    seeds: int
    cache: Path | None
    all_peers: bool
    cached_only: bool = False

    def load(self, name: str) -> vectors.VectorSet:
        return vectors.load(self.data, name, self.limit)

"""Which radius finds altered copies of the wallpapers that the data sets are made from, and what else it matches."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lshstore.files import pictures
from tools.bench.make_datasets import WALLPAPERS, unpack
from tools.bench.options import Options
from tools.bench.report import Report

RADII = range(0, 13, 2)  # half of a pHash's bits are set, so distances are even
SIDE = 1600  # of an original, as from a camera that has been shared once


def _scaled(image: Any, share: float) -> Any:
    return image.resize((round(image.width * share), round(image.height * share)))


def _brightened(image: Any, factor: float) -> Any:
    return image.point(lambda level: min(255, round(level * factor)))


# Each is then saved as a JPEG of this quality.
CHANGES: dict[str, tuple[Callable[[Any], Any], int]] = {
    "half the size": (lambda image: _scaled(image, 1 / 2), 90),
    "an eighth of the size": (lambda image: _scaled(image, 1 / 8), 90),
    "JPEG quality 75": (lambda image: image, 75),
    "JPEG quality 30": (lambda image: image, 30),
    "10% brighter": (lambda image: _brightened(image, 1.1), 90),
    "30% brighter": (lambda image: _brightened(image, 1.3), 90),
    "half the size, 20% brighter, quality 60": (lambda image: _brightened(_scaled(image, 1 / 2), 1.2), 60),
}


def wallpapers(data: Path) -> list[Path]:
    """The largest file of each. The others are the same picture for other screens."""
    files = (file for package in WALLPAPERS for file in sorted(unpack(data, package).rglob("*")))
    found: dict[str, Path] = {}
    for file in sorted((f for f in files if pictures.is_named(f.name)), key=lambda file: -file.stat().st_size):
        name = str(file).split("/contents/")[0].split("_3840x")[0].split("_5640x")[0].removesuffix(".jpg")
        if not file.is_symlink():
            found.setdefault(name, file)
    return list(found.values())


def _hash(image: Any, quality: int) -> int:
    image.save(saved := io.BytesIO(), "JPEG", quality=quality)
    return int.from_bytes(pictures.hashed(pictures.shown(saved)[0]))  # type: ignore[arg-type]


def run(options: Options, report: Report) -> None:
    names, hashes = [], []
    for file in wallpapers(options.data)[: options.limit]:
        image = pictures.shown(str(file), SIDE)[0]
        image.thumbnail((SIDE, SIDE))
        if len(set(image.convert("L").getextrema())) > 1:  # `dedup` keeps every blank picture
            names.append(f"{file.parent.parent.parent.name}/{file.name}")
            hashes.append([_hash(image, 95), *(_hash(change(image), quality) for change, quality in CHANGES.values())])
    apart = np.array([[(row[0] ^ other).bit_count() for other in row[1:]] for row in hashes])
    pairs = [(a, b) for a in range(len(hashes)) for b in range(a)]
    strangers = np.array([(hashes[a][0] ^ hashes[b][0]).bit_count() for a, b in pairs])
    report.remark(f"{len(hashes)} wallpapers, {apart.size} altered copies, and {len(pairs):,} pairs of wallpapers.")
    columns = ("r", "copies found", "pairs of different wallpapers that match")
    rows = [(str(r), f"{(apart <= r).mean():.3f}", str((strangers <= r).sum())) for r in RADII]
    report.table(columns, rows)
    found = (apart <= pictures.RADIUS).mean(axis=0)
    report.table(
        ("change", f"copies found at r = {pictures.RADIUS}"),
        [(c, f"{s:.3f}") for c, s in zip(CHANGES, found, strict=True)],
    )
    report.details["closest wallpapers"] = [
        (*(names[row] for row in pairs[at]), int(strangers[at])) for at in np.argsort(strangers, kind="stable")[:8]
    ]

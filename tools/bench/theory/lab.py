"""What every check needs: data, throwaway indexes, a clock and plots."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import lshstore
from lshstore.common.packed import Array
from tools.bench.ours import remove
from tools.bench.report import Report

_COLOURS = 64  # a palette makes a plot a third of the size


@dataclass(frozen=True)
class Lab:
    data: Path
    images: Path
    scratch: Path
    report: Report

    def points(self, name: str, count: int) -> Array:
        """Up to `count` points of a real set, drawn from all of it, since its order is not random."""
        base = np.load(self.data / name / "base.npy", mmap_mode="r")
        return np.asarray(base[np.sort(np.random.default_rng(0).permutation(len(base))[:count])])

    @contextmanager
    def index(self, points: Any, **options: Any) -> Iterator[lshstore.Index]:
        """An index of these points, planned for as many."""
        path = self.scratch / "index.lsh"
        remove(path)
        with lshstore.create(path, expected_size=len(points), sync=False, **options) as index:
            index.insert_many(points)
            yield index

    @contextmanager
    def plot(self, name: str, columns: int, rows: int = 1, size: tuple[float, float] = (4, 3.2)) -> Iterator[list[Any]]:
        """A grid of axes, saved as `name`.png when the block ends."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure
        from PIL import Image  # type: ignore[import-not-found, unused-ignore]  # it comes with matplotlib

        figure = Figure(figsize=(size[0] * columns, size[1] * rows), dpi=90, layout="constrained")
        panels = list(figure.subplots(rows, columns, squeeze=False).flat)
        yield panels
        for axes in panels:
            axes.grid(alpha=0.25)
            axes.set_axisbelow(True)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        image.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(self.images / f"{name}.png", optimize=True)


def microseconds(call: Callable[[Any], object], queries: Array) -> float:
    """CPU time for one call, which other work on the machine disturbs less than it does the wall's clock."""
    start = time.process_time()
    for query in queries:
        call(query)
    return 1e6 * (time.process_time() - start) / len(queries)

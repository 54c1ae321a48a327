"""Sketches: short random summaries that keep distances or norms. They live in memory, and need no index."""

from lshstore.sketches.baselines import ExhaustiveTable, SketchScan
from lshstore.sketches.count import CountSketch
from lshstore.sketches.jl import JLProjection
from lshstore.sketches.kor import KORSketch

__all__ = ["CountSketch", "ExhaustiveTable", "JLProjection", "KORSketch", "SketchScan"]

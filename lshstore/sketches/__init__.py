"""Sketches that keep distances or norms, and baselines for near-neighbour search. They live in memory."""

from lshstore.sketches.baselines import ExhaustiveTable, SketchScan
from lshstore.sketches.count import CountSketch
from lshstore.sketches.cut_tree import CutTree
from lshstore.sketches.grid_table import GridTable
from lshstore.sketches.jl import JLProjection
from lshstore.sketches.kor import KORSketch
from lshstore.sketches.recursive_forest import RecursiveForest

__all__ = [
    "CountSketch",
    "CutTree",
    "ExhaustiveTable",
    "GridTable",
    "JLProjection",
    "KORSketch",
    "RecursiveForest",
    "SketchScan",
]

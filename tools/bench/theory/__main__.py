"""python -m tools.bench.theory --data DIR [CHECK...]: measure, draw the plots, and print each figure."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from tools.bench.report import Report
from tools.bench.theory import embedded, families, growth, probabilities, sketches, trees
from tools.bench.theory.lab import Lab

_SETS = ("fashion", "orb", "sift", "text")
CHECKS = {
    "collisions": probabilities.collisions,
    "success": probabilities.success,
    "exponent": growth.exponent,
    "space": growth.space,
    "sketches": sketches.compare,
    "real": families.real,
    "candidates": families.candidates,
    "ulam": embedded.ulam,
    "transport": embedded.transport,
    "forest": trees.forest,
    "cut-tree": trees.cut_tree,
    "grid-table": trees.grid_table,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.bench.theory", description=__doc__)
    parser.add_argument("checks", nargs="*", metavar="CHECK", help=f"any of {', '.join(CHECKS)}; all by default")
    parser.add_argument("--data", type=Path, required=True, help="the folder that tools/bench/make_datasets.py filled")
    parser.add_argument("--images", type=Path, default=Path(__file__).parents[3] / "docs" / "img")
    parser.add_argument("--out", type=Path, help="a folder to keep the figures in, as Markdown and JSON")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.checks if name not in CHECKS]:
        parser.error(f"{unknown[0]} is not a check. Choose from {', '.join(CHECKS)}.")
    if lacking := [name for name in _SETS if not (arguments.data / name / "base.npy").exists()]:
        parser.error(f"{arguments.data} lacks {', '.join(lacking)}. Make them with tools/bench/make_datasets.py.")
    arguments.images.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        report = Report((arguments.out or Path(scratch)) / "theory", "python -m tools.bench.theory")
        for name in arguments.checks or CHECKS:
            start = time.process_time()
            CHECKS[name](Lab(arguments.data, arguments.images, Path(scratch), report))
            print(f"{name} took {time.process_time() - start:.0f} s of CPU.", flush=True)
    verdicts = [row.met for row in report.rows if row.target]
    print(f"{verdicts.count(True)} of {len(verdicts)} targets met, in {time.process_time():.0f} s of CPU.")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())

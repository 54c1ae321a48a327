"""Hold an index to the promises of docs/promises.md.

    python -m tools.durability power_cuts --trials 10000

`power_cuts` and `faults` need Linux and strace. Set TMPDIR=/dev/shm to make any of them quicker.
"""

import argparse
import sys
import tempfile
from importlib import import_module
from pathlib import Path


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tool", choices=("power_cuts", "faults", "kills", "damage"))
    parser.add_argument("only", nargs="*", help="these scenarios, or for `damage` these kinds of index")
    parser.add_argument("--trials", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    run, only = import_module(f"tools.durability.{options.tool}").run, [tuple(options.only)] if options.only else []
    with tempfile.TemporaryDirectory() as folder:
        tally = run(Path(folder).resolve(), options.trials, options.seed, *only)
    for failure in tally.failures:
        print(f"FAILED: {failure}")
    for outcome, count in sorted(tally.outcomes.items()):
        print(f"{count:8,}  {outcome}")
    print(f"{tally.outcomes.total():,} trials passed, and {len(tally.failures):,} failed.")
    return bool(tally.failures)


if __name__ == "__main__":
    sys.exit(main())

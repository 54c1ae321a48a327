"""Run the workload, and write the kernels that it used to lshstore/native/kernels.txt.

Run it after adding a kernel, or changing what one is called with. `--check` changes nothing, and fails if the list
lacks something.
"""

import argparse
import pkgutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import lshstore
from lshstore.native import jit, kernel_list
from lshstore.native.fingerprint import is_ours
from tools.kernels import workload

HEADER = "# The kernels that are compiled ahead of time. `python -m tools.kernels` writes this file.\n"


def defined() -> set[str]:
    """Every kernel in the package."""
    names = [found.name for found in pkgutil.walk_packages(lshstore.__path__, "lshstore.")]
    names = [name for name in names if not name.startswith(("lshstore.__main__", "lshstore.integrations"))]
    things = [thing for name in names for thing in vars(import_module(name)).values()]
    return {kernel_list.path_of(thing) for thing in things if isinstance(thing, jit.Kernel)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.kernels", description=__doc__)
    parser.add_argument("--check", action="store_true")
    check = parser.parse_args().check
    with tempfile.TemporaryDirectory() as folder:
        workload.run(Path(folder))
    used = {kernel_list.line_of(*entry) for entry in jit.used if is_ours(entry[0])}
    listed = set(kernel_list.lines())
    faults = [f"Not listed, so run `make kernels`: {line}" for line in sorted(used - listed)]
    if not check:
        kernel_list.FILE.write_text(HEADER + "".join(f"{line}\n" for line in sorted(used)), encoding="utf-8")
        print(f"{len(used)} lines: {len(used - listed)} new, and {len(listed - used)} removed.")
        faults = []
    unreached = defined() - {line.partition("(")[0] for line in used}
    faults += [f"tools/kernels/workload.py does not reach {name}." for name in sorted(unreached)]
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()

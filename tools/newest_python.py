"""Give the tests a second environment, with the newest Python on this machine, since Pythons differ in their locks.

It looks on PATH, and among those of pyenv and uv.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
FOLDER = ROOT / ".venv" / "newest"
PYTHON = FOLDER / "bin" / "python"
# Numba needs CPython, and its support for builds without the GIL is experimental.
_ASK = (
    "import sys, sysconfig; print(*sys.version_info[:3], sep='.', end='');"
    "sys.exit(sys.implementation.name != 'cpython' or sysconfig.get_config_var('Py_GIL_DISABLED'))"
)
# The slowest to compile of what the thread tests need. Doing it here uses the core that installing leaves idle.
_COMPILE = """
from lshstore.native.kernel_list import Listed, lines
for line in lines():
    if line.startswith(("flat.", "ivf.bounded_scan.", "ivf.search.", "lsh.buckets.search", "metrics.jaccard.")):
        Listed.parse(line).compile()
"""


def candidates() -> set[Path]:
    home = Path.home()
    pyenv = Path(os.environ.get("PYENV_ROOT") or home / ".pyenv") / "versions"
    data = Path(os.environ.get("XDG_DATA_HOME") or home / ".local" / "share")
    uv = Path(os.environ.get("UV_PYTHON_INSTALL_DIR") or data / "uv" / "python")
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("*/bin"), *uv.glob("*/bin")]
    named = (file for folder in folders for file in folder.glob("python3.*"))
    return {file.resolve() for file in named if re.fullmatch(r"python3\.\d+", file.name)}


def version_of(python: Path) -> tuple[int, ...]:
    """Empty if it does not run, as with pyenv's stand-in for a version that is not selected."""
    try:
        done = subprocess.run([python, "-I", "-c", _ASK], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return ()
    return () if done.returncode else tuple(map(int, done.stdout.split(".")))


def set_up(python: Path, version: tuple[int, ...]) -> bool:
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    if version_of(PYTHON) != version and subprocess.run([python, "-m", "venv", "--clear", FOLDER]).returncode:
        return False
    install = [
        "-m",
        "pip",
        "install",
        "--quiet",
        "--disable-pip-version-check",
        "--only-binary",
        "llvmlite,numba,numpy",
    ]
    return not subprocess.run([PYTHON, *install, *needed]).returncode


def main() -> None:
    newer = (python for python in candidates() if python.suffix[1:].isdigit())
    found = {version_of(python): python for python in newer if int(python.suffix[1:]) > sys.version_info.minor}
    for version in sorted(filter(None, found), reverse=True):
        name = ".".join(map(str, version))
        if set_up(found[version], version):
            subprocess.run([PYTHON, "-c", _COMPILE], cwd=ROOT, check=True)
            print(f"The thread tests will also run on Python {name}.")
            return
        print(f"Python {name} is here, but lshstore's dependencies could not be installed for it.")
    shutil.rmtree(FOLDER, ignore_errors=True)
    print(f"Found no other Python newer than 3.{sys.version_info.minor}, so the thread tests will run on that alone.")


if __name__ == "__main__":
    main()

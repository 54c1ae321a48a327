"""Run lshstore on aarch64 with pages of 16 KiB, under qemu-user, with Debian's arm64 Python and the aarch64 wheels.

Indexes of every kind go from this machine to ARM and back, and the format 1 files are opened there. It needs Debian
on x86-64, `apt-get install qemu-user`, and the Python of the same minor version as Debian's. It installs nothing
outside FOLDER, and reuses what is there.
"""

import argparse
import compileall
import os
import platform
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from lshstore.native import cpus, precompile

ROOT = Path(__file__).parents[2]
TRIPLE = "aarch64-unknown-linux-gnu"
PYTHON = f"python3.{sys.version_info.minor}"
ADDRESS_SPACE = 16 << 30  # so that indexes get small maps: qemu takes a second to make one of 64 GiB
# Compiling under emulation is very slow, so the kernels are cross-compiled. These try the compiler on ARM itself.
COMPILED_THERE = ("native.projections.", "storage.tables.cells.")


def run(*command: object, cwd: Path = ROOT, env: dict[str, str] | None = None) -> None:
    if code := subprocess.run(list(map(str, command)), cwd=cwd, env=env).returncode:
        sys.exit(f"`{' '.join(map(str, command))}` ended with {code}.")


def unpack_python(folder: Path, system: Path) -> None:
    """apt is given lists of its own, in which nothing is installed, so that it fetches every dependency."""
    apt = folder / "apt"
    for name in ("lists/partial", "archives/partial"):
        (apt / name).mkdir(parents=True, exist_ok=True)
    (apt / "status").touch()
    settings = {"APT::Architecture": "arm64", "APT::Architectures": "arm64", "APT::Sandbox::User": "root"}
    settings |= {"Dir::State": f"{apt}", "Dir::State::status": f"{apt}/status", "Dir::Cache": f"{apt}"}
    command = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in settings.items())]
    run(*command, "update")
    run(*command, "install", "--download-only", "--no-install-recommends", PYTHON, "libstdc++6")
    for package in (apt / "archives").glob("*.deb"):
        run("dpkg-deb", "--extract", package, system)
    compileall.compile_dir(system / "usr" / "lib" / PYTHON, quiet=2)  # quicker here than there


def unpack_wheels(packages: Path) -> None:
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    platforms = [f"--platform=manylinux_2_{minor}_aarch64" for minor in range(17, 37)]
    options = ["--quiet", "--disable-pip-version-check", "--only-binary=:all:", f"--target={packages}"]
    platforms.append("--platform=manylinux2014_aarch64")
    run(sys.executable, "-m", "pip", "install", *options, *platforms, *needed, "pytest")


def become_cross_compiler() -> None:
    """Numba compiles for the machine that LLVM says it is on. It loads the code too, but nothing calls it."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    llvm.get_process_triple = lambda: TRIPLE
    llvm.Target.from_default_triple = lambda: llvm.Target.from_triple(TRIPLE)
    cpus.of_this_architecture()[0].select()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.arm", description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=ROOT / "build" / "arm", metavar="FOLDER")
    folder = parser.parse_args().folder.resolve()
    if platform.machine() != "x86_64" or not (shutil.which("qemu-aarch64") and shutil.which("apt-get")):
        parser.error("this needs Debian on x86-64, and `apt-get install qemu-user`")
    system, packages, indexes = folder / "system", folder / "packages", folder / "indexes"
    if not (python := system / "usr" / "bin" / PYTHON).exists():
        unpack_python(folder, system)
    if not packages.exists():
        unpack_wheels(packages)

    native = dict(os.environ)
    os.environ["NUMBA_CACHE_DIR"] = str(folder / "kernels")
    lines = [line for line in precompile.missing(("neon",)) if not line.startswith(COMPILED_THERE)]
    print(f"Cross-compiling {len(lines)} kernels.", flush=True)
    precompile.compile_lines(lines, become_cross_compiler)

    limited = ["prlimit", f"--as={ADDRESS_SPACE}"]
    arm = [*limited, "qemu-aarch64", "-p", 16384, "-cpu", "neoverse-n1", "-L", system, python, "-s"]
    emulated = os.environ | {"PYTHONHOME": str(system / "usr"), "PYTHONPATH": f"{ROOT}:{packages}"}
    shutil.rmtree(indexes, ignore_errors=True)
    exchange = ["-m", "tools.arm.exchange", indexes]
    run(sys.executable, *exchange, env=native)
    run(*arm, *exchange, env=emulated)
    run(sys.executable, *exchange, env=native)
    run(*arm, "-m", "pytest", "-q", "-pno:cacheprovider", "-Wignore", "tests/test_format1.py", env=emulated)
    print("All passed.")


if __name__ == "__main__":
    main()

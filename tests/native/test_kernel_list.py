"""The list of kernels is whole, and `lshstore compile` and a wheel's build compile what is on it."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numba
import numpy as np
import pytest
from click.testing import CliRunner

from lshstore.cli import COMMANDS
from lshstore.cli.commands.compile import compile
from lshstore.flat.bitmap import RowBitmap
from lshstore.metrics.vectors import _is_plain
from lshstore.native import cache, cpus, kernel_list
from lshstore.native.jit import kernel
from tools.kernels import workload

ROOT = Path(__file__).parents[2]
SMALL_KERNEL = "metrics.vectors._is_plain(bytes)"


def python(*arguments, cwd=ROOT, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | variables
    return subprocess.run([sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True)


def test_no_metric_family_dtype_or_command_needs_a_kernel_that_is_not_listed():
    assert {line.split()[0] for line in workload.COMMAND_LINES} == set(COMMANDS) - {"compile"}
    done = python("-m", "tools.kernels", "--check")
    assert done.returncode == 0, done.stderr


def test_every_line_can_be_read_without_the_extras():
    """A wheel's build has none of them."""
    program = """
import sys
sys.modules.update(dict.fromkeys("dask distributed h5py imagehash pandas PIL pyarrow scipy sklearn".split()))
from lshstore.native import kernel_list
for line in kernel_list.lines():
    kernel_list.Listed.parse(line).file(("any",))
"""
    done = python("-c", program)
    assert done.returncode == 0, done.stderr


def test_a_line_gives_back_the_types_that_it_was_written_from():
    matrix = np.zeros((3, 4), np.float32)
    values = [matrix, matrix.T, matrix[:, ::2], np.zeros(2, bool), np.zeros(2, "i4,f8"), RowBitmap.table(2)]
    values += [RowBitmap.of_mask(np.ones(8, bool)), b"", True, 1, 0.5, None, (1, 2), (1, matrix), np.uint64(1)]
    kinds = (*map(numba.typeof, values), numba.types.Omitted(3))
    assert kernel_list.Listed.parse(kernel_list.line_of(_is_plain, kinds, None)).signature == kinds


@pytest.fixture
def listing(kernel_folder, monkeypatch):
    monkeypatch.setattr(kernel_list, "FILE", kernel_folder.parent / "kernels.txt")
    return kernel_list.FILE


def test_compile_adds_what_is_missing_and_says_where_it_is(kernel_folder, listing):
    listing.write_text(f"{SMALL_KERNEL}\nmetrics.hamming._prepare(int64, int64, int64, int64) -> float64\n")
    first, second = (CliRunner().invoke(compile, catch_exceptions=False) for _ in range(2))
    assert "Compiled 2 kernels" in first.stderr and "already" in second.stderr
    (folder,) = (kernel_folder / "lshstore").iterdir()
    assert first.stdout == second.stdout == f"2 kernels in {folder}\n"
    assert folder.name.endswith(cpus.targets()[:2][-1])  # the machine's best class, if it has one
    fresh = kernel(_is_plain.py_func)
    assert fresh(np.ones(1, np.float32).tobytes()) and fresh.stats.cache_hits


def test_compile_says_at_once_if_nothing_can_be_saved(kernel_folder, listing):
    listing.write_text(SMALL_KERNEL)
    for folder in cache.folders():
        folder.parent.touch()
    assert "Set NUMBA_CACHE_DIR" in str(CliRunner().invoke(compile).exception)


def built(source, lines, wanted):
    """The wheel of a copy of the project that lists only these kernels, or None."""
    shutil.copytree(ROOT / "lshstore", source / "lshstore", ignore=shutil.ignore_patterns("__pycache__"))
    (source / "tools").mkdir()
    for name in ("pyproject.toml", "README.md", "tools/__init__.py", "tools/build_backend.py"):
        shutil.copy(ROOT / name, source / name)
    (source / "lshstore/native/kernels.txt").write_text("\n".join(lines))
    program = "from tools import build_backend; build_backend.build_wheel('dist')"
    done = python("-c", program, cwd=source, LSHSTORE_CPUS=wanted)
    return None if done.returncode else next((source / "dist").glob("*.whl"))


def test_a_wheel_is_tagged_and_starts_without_compiling(tmp_path):
    wheel, installed = built(tmp_path, [SMALL_KERNEL], "all"), tmp_path / "installed"
    assert f"-cp3{sys.version_info.minor}-" in wheel.name and "-any" not in wheel.name
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(installed)
    classes = {file.parent.name.rpartition("-")[2] for file in installed.glob("lshstore/native/compiled/*/*")}
    assert classes == {each.name for each in cpus.of_this_architecture()}
    program = "from lshstore.metrics.vectors import _is_plain as f; assert f(b'1234'); print(len(f.stats.cache_hits))"
    empty = str(tmp_path / "empty")
    done = python("-c", program, cwd=installed, NUMBA_CACHE_DIR=empty, XDG_CACHE_HOME=empty)
    assert done.stdout == ("1\n" if cpus.supported() else "0\n"), done.stderr


@pytest.mark.parametrize(("wanted", "succeeds"), [("", True), ("all", False)])
def test_kernels_that_fail_stop_a_wheel_for_others_but_not_an_install(tmp_path, wanted, succeeds):
    assert bool(built(tmp_path, ["metrics.vectors.no_such_kernel()"], wanted)) == succeeds

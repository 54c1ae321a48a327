"""The kernel cache. Decorating a function again stands for a new process: it knows only what is on disk."""

import errno
import importlib
import logging
import os
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest

import lshstore
from lshstore.native.jit import kernel

ONE = np.ones(1, np.float32).tobytes()


def files_in(folder):
    return sorted(file for file in folder.rglob("*") if file.is_file())


def compiles():
    """Whether a small kernel of the package has to be compiled. It must answer rightly either way."""
    fresh = kernel(importlib.import_module("lshstore.metrics.vectors")._is_plain.py_func)
    assert fresh(ONE) and not fresh(bytes(4))
    return not fresh.stats.cache_hits


def flipped(content, place):
    return content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :]


HARM = {
    "empty": lambda content: b"",
    "three bytes": lambda content: content[:3],
    "cut": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "a changed instruction": lambda content: flipped(content, max(content.find(b"\x7fELF"), 0) + 70),
}


@pytest.mark.parametrize("harm", HARM)
def test_an_unsound_file_is_a_miss_and_is_replaced(kernel_folder, harm):
    assert compiles() and not compiles()
    for file in files_in(kernel_folder):
        file.write_bytes(HARM[harm](file.read_bytes()))
    assert compiles() and not compiles()


def test_a_cache_on_a_full_disk_is_harmless(kernel_folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert compiles() and compiles()
    assert not files_in(kernel_folder.parent)


def test_the_users_cache_serves_where_the_first_cannot_be_made(kernel_folder):
    kernel_folder.write_text("a file is in the way")
    assert compiles() and not compiles()
    assert files_in(kernel_folder.parent / "home")


def test_a_cache_is_read_where_nothing_can_be_written(kernel_folder, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    assert compiles()
    for name in ("mkdir", "replace", "utime"):  # permissions would not stop root
        monkeypatch.setattr(os, name, refuse)
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert not compiles()


def forget_digests():
    from lshstore.native import cpus, fingerprint

    for cached in (cpus.targets, fingerprint.compiler, fingerprint._source):
        cached.cache_clear()


@pytest.mark.parametrize(
    ("owner", "name", "value"), [(numba, "__version__", "0.99.0"), (numba.config, "BOUNDSCHECK", 1)]
)
def test_another_numba_or_setting_compiles_anew(kernel_folder, monkeypatch, request, owner, name, value):
    assert compiles()
    request.addfinalizer(forget_digests)
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, value)
        forget_digests()
        assert compiles()
    forget_digests()
    assert not compiles()


SOURCES = {
    "numbers": "import numpy as np\nSTEP = 1\nSCALE = 10\nTABLE = np.array([100, 0])\n",
    "helpers": """
from lshstore.native.jit import inner
from lshstore.native.memory import intrinsic
from .trial_numbers import STEP

@intrinsic
def combine(_, a, b):
    return a(a, b), lambda c, builder, s, args: builder.add(*args)

@inner
def deep(x):
    return combine(x, STEP)

def adding(amount):
    return inner(lambda x: deep(x) + amount)

helper = adding(1000)
""",
    "kernels": """
from lshstore import trial_numbers
from lshstore.native.jit import kernel
from .trial_helpers import helper

@kernel
def run(x):
    return helper(x) * trial_numbers.SCALE + trial_numbers.TABLE[0]
""",
}


@pytest.fixture
def load(kernel_folder, monkeypatch):
    """Imports three modules as part of the package, with one piece of their text replaced, and gives their kernel."""
    (source := kernel_folder.parent / "source").mkdir()
    monkeypatch.setattr(lshstore, "__path__", [*lshstore.__path__, str(source)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        forget_digests()
        for name in SOURCES:
            sys.modules.pop(f"lshstore.trial_{name}", None)
            vars(lshstore).pop(f"trial_{name}", None)

    def load(old="", new=""):
        forget()
        for name, text in SOURCES.items():
            (source / f"trial_{name}.py").write_text(text.replace(old, new))
        importlib.invalidate_caches()
        return importlib.import_module("lshstore.trial_kernels").run

    yield load
    forget()


def test_a_change_to_anything_that_a_kernel_uses_is_noticed(load):
    assert load()(5) == 10160
    for old, new, right in [
        ("STEP = 1", "STEP = 2", 10170),
        ("SCALE = 10", "SCALE = 20", 20220),
        ("[100, 0]", "[200, 0]", 10260),
        ("combine(x, STEP)", "combine(-x, STEP)", 10060),
        ("adding(1000)", "adding(2000)", 20160),
        ("builder.add", "builder.sub", 10140),
    ]:
        assert load(old, new)(5) == right, new
    run = load("@kernel", "# only a comment\n@kernel")
    assert run(5) == 10160 and run.stats.cache_hits


def test_arguments_that_can_share_machine_code_do():
    @kernel
    def scaled(numbers, place: int, factor: float):
        return numbers[place] * factor

    @kernel
    def calling(text):
        return scaled(np.frombuffer(text, np.uint8), 0, 2.0)

    writable, fixed = np.array([3], np.uint8), np.frombuffer(b"\3", np.uint8)
    assert {scaled(a, p, f) for a in (fixed, writable) for p in (0, np.int32(0)) for f in (2, 2.0)} == {6.0}
    assert len(scaled.signatures) == 1
    assert calling(b"\3") == scaled(fixed, 0, 2.0) == 6.0


def test_the_packages_own_cache_drops_old_kernels(kernel_folder, monkeypatch):
    from lshstore.native import cache

    monkeypatch.setattr(cache, "_OWN", own := kernel_folder / "lshstore")
    assert compiles()
    (saved,) = files_in(own)
    name, code, _ = saved.name.split("-")
    kept = [saved.with_name(f"{name}-{code}-other"), saved.with_name("native.projections.project-a-b")]
    old = [saved.with_name(f"{gone}-a-b") for gone in (name, "metrics.vectors.renamed", "moved.project")]
    for file in (*kept, *old, own / "metrics.vectors" / "0123" / "of-release-1.nbc"):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()
    saved.unlink()
    assert compiles()
    assert files_in(own) == sorted([saved, *kept])


def test_the_best_class_that_the_machine_has_is_loaded_and_no_other(kernel_folder, monkeypatch, request):
    from lshstore.native import cache, cpus

    def pretend(features):
        flags = ",".join(f"+{name}" for name in features)
        monkeypatch.setattr(cpus, "_host_flags", lambda: flags)
        monkeypatch.setattr(cpus, "_numba_target", lambda: ("some-cpu", flags, ()))
        cpus.targets.cache_clear()

    request.addfinalizer(forget_digests)
    monkeypatch.setattr(cache, "SHIPPED", kernel_folder / "shipped")
    monkeypatch.setattr(cpus, "_architecture", lambda: "x86_64")
    kept = importlib.import_module("lshstore.metrics.vectors")._is_plain._cache
    signature, (avx512, avx2, _) = (numba.typeof(b""),), cpus.CLASSES
    for name in ("avx512", "avx2", "neon"):
        cache._write(cache.SHIPPED / cache._subfolder(name) / kept._name(signature), cache.dumps(name))

    for lacking in (None, *avx512.features):
        pretend(set(avx512.features) - {lacking})
        found = kept.find(signature, cpus.targets())
        assert (found and found[1]) == ("avx512" if not lacking else None if lacking in avx2.features else "avx2")
    pretend(avx2.features)
    monkeypatch.setattr(cpus, "_numba_target", lambda: ("told-otherwise", avx512.flags, ()))
    assert cpus.supported() == [avx2]


def test_compiling_is_logged_once_and_loading_never(kernel_folder, monkeypatch, caplog):
    from lshstore.common import progress

    monkeypatch.setattr(progress, "_logged_compiling", threading.Lock())
    for _ in range(2):
        for file in files_in(kernel_folder):
            file.unlink()
        assert compiles()
    monkeypatch.setattr(progress, "_logged_compiling", threading.Lock())
    assert not compiles()
    (record,) = caplog.records
    assert (record.name, record.levelno) == ("lshstore", logging.WARNING) and "lshstore compile" in record.message


def test_disabling_the_compiler_gets_one_clear_line(tmp_path):
    (tmp_path / "a.csv").write_text("1,2\n3,4\n")
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(Path(lshstore.__file__).parents[1])}
    command = [sys.executable, "-m", "lshstore", "build", "a.lsh", "a.csv", "--metric", "cosine"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert done.stderr.splitlines()[-1].startswith("Error: lshstore cannot run with NUMBA_DISABLE_JIT")
    assert os.listdir(tmp_path) == ["a.csv"]

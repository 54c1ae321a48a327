"""Other systems, as far as this one can stand in for them."""

import errno
import fcntl
import mmap
import os
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest

import lshstore
from lshstore.index import handle_of
from lshstore.storage import file
from lshstore.storage.store import Store
from lshstore.storage.system import folders
from tests.durability.support import data_file

AS_WINDOWS = """if True:
    import ctypes, sys, click, msgpack, numpy
    sys.platform, ctypes.PyDLL = "win32", None
    sys.modules.update(fcntl=None, resource=None)
    import lshstore
    for use in ("lshstore.create", "lshstore.open", "lshstore.Index", "import lshstore.native.threads"):
        try:
            exec(use)
        except lshstore.UnsupportedError as error:
            print(error)
    from lshstore.cli import main
    main(["dedup", "lines.txt", "--similarity", "0.8"])
"""


def test_windows_is_pointed_to_wsl_before_any_import_fails():
    done = subprocess.run([sys.executable, "-c", AS_WINDOWS], capture_output=True, text=True)
    assert done.stdout.count("Run it in WSL") == 4, done.stderr
    assert done.stderr.startswith("Error: lshstore does not run on Windows")


def test_a_hundred_open_indexes_leave_most_of_a_39_bit_address_space(index, path, tmp_path, monkeypatch):
    monkeypatch.setattr(file, "_address_space", lambda: 1 << 39)
    with ExitStack() as stack:
        mapped = 0
        for i in range(100):
            (copy := tmp_path / str(i)).mkdir()
            data_file(copy).write_bytes(data_file(path).read_bytes())
            size = handle_of(stack.enter_context(lshstore.open(copy))).store._file.map_size
            mapped += size
    assert mapped < (1 << 39) / 3 and size > 1 << 28


def test_the_address_space_that_is_found_holds_a_new_map():
    with mmap.mmap(-1, 1) as memory:
        address = np.frombuffer(memory, np.uint8).ctypes.data
    assert address < file._address_space() <= 4 * address


@pytest.mark.parametrize(("refusal", "fsyncs"), [(None, 0), (errno.ENOTSUP, 1), (errno.EIO, None)])
def test_a_sync_empties_the_drives_cache_where_the_system_asks_for_that(tmp_path, monkeypatch, refusal, fsyncs):
    calls = []

    def control(_, command):
        calls.append(command)
        if refusal:
            raise OSError(refusal, "refused")

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("fsync"))
    if fsyncs is None:
        with pytest.raises(OSError, match="refused"):
            folders.sync(tmp_path)
    else:
        folders.sync(tmp_path)
        assert calls == [51] + fsyncs * ["fsync"]


def test_a_commit_ends_with_a_full_sync_where_o_dsync_is_not_one(index, path, monkeypatch):
    index.close()
    with lshstore.open(path) as synced:
        synced.delete(0)
        store, flush, waiting = handle_of(synced).store, Store.flush, []
        monkeypatch.setattr(Store, "flush", lambda self: (waiting.append(store._unsynced), flush(self)))
        synced.delete(1)
        monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        synced.delete(2)
        assert (waiting, store._unsynced) == ([sys.platform == "darwin", True], False)

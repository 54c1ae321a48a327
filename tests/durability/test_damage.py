import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat

import lmdb
import msgpack
import numpy as np
import pytest
from click.testing import CliRunner

import lshstore
from lshstore.cli import main
from lshstore.engine import build
from lshstore.index import handle_of
from lshstore.storage import layout
from lshstore.storage.btree import lookup
from tests.durability.support import data_file, points
from tools.durability import damage
from tools.durability.children import in_child
from tools.durability.damage import Specimen
from tools.durability.model import contents


@pytest.fixture(scope="module")
def specimen(tmp_path_factory):
    return Specimen(tmp_path_factory.mktemp("specimen"), "p-stable")


@pytest.mark.parametrize(("kind", "files"), [("p-stable", 68), ("minhash", 17), ("adaptive", 12)])
def test_no_damage_kills_the_process_leaks_an_error_or_changes_contents_unnoticed(tmp_path, kind, files):
    tally = damage.run(tmp_path, files, seed=0, kinds=(kind,))
    assert (tally.failures, tally.outcomes.total()) == ([], files)
    assert tally.outcomes["harmless"] < files / 2


@pytest.mark.parametrize(
    ("call", "sign"), [(os.abort, "SIGABRT"), (lambda: all(repeat(1)), "SIGPROF"), (lambda: bytearray(2**31), "Memory")]
)
def test_the_tool_notices_a_crash_a_hang_and_a_runaway(specimen, monkeypatch, call, sign):
    monkeypatch.setattr(damage, "_MOST_SECONDS", 0.1)
    monkeypatch.setattr(specimen, "endure", lambda seed: call())
    assert sign in damage.endure_all(specimen, range(1)).failures[0]


def test_damage_is_raised_by_the_call_that_met_it_and_by_no_other(specimen):
    """One view serves every thread. The damaged call is still running while sound ones begin and end."""
    content, start = bytearray(specimen.bytes), specimen.roots[layout.IDS] * specimen.page_size
    content[start : start + specimen.page_size] = bytes(specimen.page_size)

    def work(snapshot):
        view, keys, rows = snapshot.view(), np.zeros((500_000, 1), np.int64), np.empty(500_000, np.int64)
        sound = snapshot.get(layout.LABELS, 0)
        with ThreadPoolExecutor(1) as pool:
            for _ in range(5):
                damaged = pool.submit(lookup.find_rows, view, layout.IDS, keys, rows)
                while not damaged.done():
                    assert snapshot.get(layout.LABELS, 0) == sound
                assert isinstance(damaged.exception(), lshstore.CorruptIndexError)
        assert snapshot.get(layout.LABELS, 0) == sound

    with lshstore.open(specimen.copy(content)) as index:
        handle_of(index).store.read(work)


def flipped(specimen, place, bit=0):
    content = bytearray(specimen.bytes)
    content[place] ^= 1 << bit
    return specimen.copy(content)


def test_no_flipped_bit_of_a_commits_number_brings_back_an_older_state(specimen):
    for place in (144, specimen.page_size + 144):
        for bit in range(8):
            with pytest.raises(lshstore.CorruptIndexError, match="meta pages"):
                lshstore.open(flipped(specimen, place, bit))


def test_a_cut_file_is_refused_wherever_it_is_cut(specimen):
    size = specimen.page_size

    def work():
        for length in (0, 1, 200, size, size + 200, 2 * size, 9 * size + 1, specimen.main_root * size):
            with pytest.raises(lshstore.CorruptIndexError, match="cut short"):
                lshstore.open(specimen.copy(specimen.bytes[:length]))

    in_child(work)


def test_check_sees_damage_that_was_done_after_the_index_was_opened(specimen):
    def work():
        with lshstore.open(path := specimen.copy(specimen.bytes)) as index:
            assert index.check() == []
            with data_file(path).open("r+b") as file:
                file.truncate(len(specimen.bytes) // 2)
            assert "cut short" in index.check()[0]

    in_child(work)


def everywhere(specimen, old, new):
    assert old in specimen.bytes
    return specimen.copy(specimen.bytes.replace(old, new))


def test_a_damaged_point_is_named_refused_and_can_be_deleted(specimen):
    point = specimen.contents["id 4"][0]
    with lshstore.open(everywhere(specimen, point, bytes([point[0] ^ 1]) + point[1:])) as index:
        assert index.check() == ["The point with the id 'id 4' fails its checksum."]
        for call in (lambda: index.get("id 4"), index.rebuild, index.compact):
            with pytest.raises(lshstore.CorruptIndexError, match="checksum"):
                call()
        index.delete("id 4")
        index.rebuild()
        assert (index.check(), len(index)) == ([], len(specimen.contents) - 1)


def test_a_damaged_payload_is_never_returned(specimen):
    with lshstore.open(everywhere(specimen, b"the last commit", b"the lost commit")) as index:
        assert index.check() == ["The id and payload in row 0 fail their checksum."]
        for call in (lambda: index.get(0), lambda: index.query(np.frombuffer(specimen.contents[0][0], np.float32))):
            with pytest.raises(lshstore.CorruptIndexError):
                call()
        assert index.get(3).payload["group"] == 3


def test_damaged_settings_are_refused(specimen):
    path = everywhere(specimen, b"euclidean", b"manhattan")
    assert "settings fails its checksum" in build.check_path(path)[0]


def rewritten(specimen, change, name=None):
    """A copy that LMDB itself has changed, so that its structure is sound."""
    path = specimen.copy(specimen.bytes)
    with lmdb.open(str(path), max_dbs=2, map_size=1 << 26, lib_version=0) as env, env.begin(write=True) as txn:
        change(txn.cursor(env.open_db(name, txn=txn)))
    return path


def drop_first(cursor):
    assert cursor.first() and cursor.delete()


def flip_first(cursor):
    assert cursor.first()
    cursor.put(cursor.key(), cursor.value()[:-4] + bytes([cursor.value()[-4] ^ 1]) + cursor.value()[-3:])


def add_last(cursor):
    assert cursor.last()
    cursor.put((int.from_bytes(cursor.key()) + (1 << 32)).to_bytes(len(cursor.key())), cursor.value())


def misname_last(cursor):
    assert cursor.last()
    key, value = cursor.item()
    assert cursor.delete() and cursor.put((int.from_bytes(key) + 1).to_bytes(len(key)), value)


@pytest.mark.parametrize("change", [misname_last, drop_first, flip_first, add_last])
@pytest.mark.parametrize("name", [b"a.table1", b"a.fields", b"ids", b"names", b"free"])
def test_rebuild_mends_all_that_the_points_imply(specimen, name, change):
    with lshstore.open(rewritten(specimen, change, name), sync=False) as index:
        assert index.check()
        index.rebuild()
        assert (index.check(), contents(index)) == ([], specimen.contents)


def test_rebuild_mends_a_table_whose_pages_are_gone_and_writes_wait_for_it(specimen):
    content, start = bytearray(specimen.bytes), specimen.roots[layout.TABLES] * specimen.page_size
    content[start : start + specimen.page_size] = bytes(specimen.page_size)
    with lshstore.open(specimen.copy(content), sync=False) as index:
        assert "'a.table0'" in index.check()[0]
        with pytest.raises(lshstore.CorruptIndexError, match="`rebuild` mends"):
            index.set_payload(0, None)
        index.rebuild()
        assert (index.check(), contents(index)) == ([], specimen.contents)


def test_a_damaged_link_does_not_have_another_point_deleted(specimen):
    def redirect(cursor):
        cursor.put(layout.key_bytes(layout.IDS, 2**63 - 2), (3).to_bytes(4, "little"))

    with lshstore.open(rewritten(specimen, redirect, b"ids")) as index:
        with pytest.raises(lshstore.CorruptIndexError):
            index.delete(-2)
        assert 3 in index


def test_a_damaged_list_of_free_rows_does_not_have_a_point_written_over(specimen):
    path = rewritten(specimen, lambda cursor: cursor.put(bytes(8), (1).to_bytes(8, "little")), b"free")
    with lshstore.open(path) as index:
        with pytest.raises(lshstore.CorruptIndexError):
            index.insert(points(1)[0], "new")
        assert contents(index) == specimen.contents


def test_a_list_of_free_rows_of_the_wrong_size_is_damage(specimen):
    path = rewritten(specimen, lambda cursor: cursor.put(bytes(8), b"\xff" * 20), b"free")
    with lshstore.open(path) as index, pytest.raises(lshstore.CorruptIndexError):
        index.delete(0)


def test_a_newer_format_is_refused_as_such(specimen):
    path = rewritten(specimen, lambda cursor: cursor.put(b"format", layout.seal(["lshstore", 3])))
    with pytest.raises(lshstore.FormatVersionError, match=r"format 3.*Upgrade"):
        lshstore.open(path)


@pytest.mark.parametrize(("version", "keys"), [(0, 0), (0, 500), (1, 500)])
def test_a_foreign_lmdb_file_is_refused_and_left_alone(path, version, keys):
    with lmdb.open(str(path), lib_version=version) as env, env.begin(write=True) as txn:
        for i in range(keys):
            txn.put(b"key %d" % i, b"value")
    before = data_file(path).read_bytes()
    with pytest.raises(lshstore.IndexNotFoundError, match="not an lshstore index"):
        lshstore.open(path)
    assert data_file(path).read_bytes() == before


def test_an_array_of_objects_in_the_settings_is_refused_not_unpickled(specimen):
    array = msgpack.ExtType(1, msgpack.packb(["|O", [1], bytes(8)]))
    path = rewritten(specimen, lambda cursor: cursor.put(b"settings", layout.seal({"metric": "norm", "facets": array})))
    assert "cannot be read" in build.check_path(path)[0]


def test_the_commands_exit_with_1_and_name_the_trouble(specimen, tmp_path):
    np.save(vectors := tmp_path / "vectors.npy", points(2))
    commands = (["stats"], ["get", "0"], ["query", vectors], ["add", vectors], ["backup", tmp_path / "copy"])

    def run(name, path, *arguments):
        result = CliRunner().invoke(main, [name, str(path), *map(str, arguments)], catch_exceptions=False)
        assert result.exit_code in (0, 1), result.output
        return result

    def work():
        for seed in range(24):
            path = specimen.copy(specimen.harmed(seed))
            problems, result = build.check_path(path), run("check", path)
            assert result.exit_code == bool(problems)
            assert not problems or problems[0] in result.output
            shutil.rmtree(tmp_path / "copy", ignore_errors=True)
            for name, *arguments in (*commands, ["rebuild" if seed % 2 else "compact"]):
                run(name, path, *arguments)

    in_child(work)

"""`lshstore recover`. test_damage.py also tries it on files that are damaged at random."""

import errno
import json
import lzma
import os
from pathlib import Path

import pytest
from click.testing import CliRunner

import lshstore
from lshstore.cli import main
from lshstore.engine.recovery import recover
from lshstore.storage import layout
from lshstore.storage.btree.pages import Meta
from tests.durability.support import data_file, filled
from tools.durability.damage import Specimen
from tools.durability.model import checked_contents, contents


@pytest.fixture(scope="module")
def specimen(tmp_path_factory):
    return Specimen(tmp_path_factory.mktemp("specimen"), "p-stable")


def without(specimen, *pages):
    content, size = bytearray(specimen.bytes), specimen.page_size
    for page in pages:
        content[page * size : (page + 1) * size] = bytes(size)
    return specimen.copy(content)


def saved(path):
    with lshstore.open(path) as index:
        return checked_contents(index)


def test_the_command_names_what_is_lost_and_saves_the_rest(specimen, path):
    point = specimen.contents["id 4"][0]
    content = specimen.bytes.replace(point, bytes(len(point))).replace(b"the last commit", b"the lost commit")
    damaged = specimen.copy(content)
    result = CliRunner().invoke(main, ["recover", str(damaged), str(path), "--format", "json"])
    assert (result.exit_code, json.loads(result.stdout)) == (0, {"lost_id": "id 4"})
    assert "Lost 2 points. The ids of 1 cannot be read." in result.stderr
    assert saved(path) == {id: item for id, item in specimen.contents.items() if id not in (0, "id 4")}
    assert data_file(damaged).read_bytes() == content


def test_the_new_index_has_the_settings_and_hands_out_no_id_twice(index, path, tmp_path):
    index.delete(299)
    recover(path, tmp_path / "new")
    with lshstore.open(tmp_path / "new") as new:
        assert (new.stats()["tables"], new.insert(index.get(0).point)) == (4, 300)


@pytest.mark.parametrize("lost", ["older meta", "both metas", "directory", "ids"])
def test_a_lost_page_that_held_no_point_loses_none(specimen, path, lost):
    numbers = [specimen.bytes[page * specimen.page_size + 144] for page in (0, 1)]
    pages = {
        "older meta": [numbers.index(min(numbers))],
        "both metas": [0, 1],
        "directory": [specimen.main_root],
        "ids": [specimen.roots[layout.IDS], specimen.roots[layout.NAMES]],
    }[lost]
    recover(without(specimen, *pages), path)
    assert saved(path) == specimen.contents


@pytest.mark.parametrize("db", [layout.POINTS, layout.LABELS])
def test_values_are_found_by_their_checksums_when_the_page_that_led_to_them_is_lost(specimen, path, db):
    assert (
        recover(without(specimen, specimen.roots[db]), path).lost <= layout.RUN
    )  # a short run lies in the page itself


@pytest.mark.parametrize("also", ["nothing", "the older meta", "the older state and free list"])
def test_no_older_commit_stands_in_for_one_whose_state_and_free_list_are_lost(specimen, path, also):
    metas = [Meta.parse(specimen.bytes[page * specimen.page_size :]) for page in (0, 1)]
    older, last = sorted(metas, key=lambda meta: meta.transaction)
    more = {"nothing": [], "the older meta": [metas.index(older)]}.get(also, [older.main.root, older.free.root])
    with pytest.raises(lshstore.CorruptIndexError, match="which points were deleted"):
        recover(without(specimen, last.main.root, last.free.root, *more), path)


def test_no_lost_page_brings_back_a_deleted_or_a_replaced_point(specimen, tmp_path):
    counts = []
    for page in range(0, len(specimen.bytes) // specimen.page_size, 3):
        recover(without(specimen, page), tmp_path / str(page), like=specimen.folder / "sound")
        found = saved(tmp_path / str(page))
        assert all(specimen.contents.get(id) == item for id, item in found.items()), page
        counts.append(len(found))
    assert len(specimen.contents) - 192 <= min(counts) < max(counts) == len(specimen.contents)


def test_a_sector_that_cannot_be_read_costs_only_the_points_in_it(specimen, path, monkeypatch):
    damaged, pread = specimen.copy(specimen.bytes), os.pread
    bad = specimen.bytes.index(specimen.contents[300][0]) // 512 * 512

    def failing(descriptor, size, place):
        if (
            place < bad + 512
            and bad < place + size
            and os.path.samestat(os.fstat(descriptor), data_file(damaged).stat())
        ):
            raise OSError(errno.EIO, "a bad sector")
        return pread(descriptor, size, place)

    monkeypatch.setattr(os, "pread", failing)
    found = recover(damaged, path)
    assert 300 in found.lost_ids and len(found.lost_ids) == found.lost <= 512 // 32 + 1
    assert saved(path) == {id: item for id, item in specimen.contents.items() if id not in found.lost_ids}


def test_lost_settings_can_be_borrowed_from_an_index_with_the_same_points(specimen, path, tmp_path):
    damaged = specimen.copy(specimen.bytes.replace(b"euclidean", b"\xc1" * 9))
    with pytest.raises(lshstore.CorruptIndexError, match="--like"):
        recover(damaged, path)
    lshstore.create(tmp_path / "wider", "euclidean", dim=9).close()
    with pytest.raises(lshstore.InvalidInputError, match="another size"):
        recover(damaged, path, like=tmp_path / "wider")
    assert not path.exists()
    filled(tmp_path / "same", 1).close()
    assert recover(damaged, path, like=tmp_path / "same").settings_lost
    assert saved(path) == specimen.contents


@pytest.mark.parametrize("content", [b"", bytes(50_000), b"no index\n" * 5000], ids=["empty", "zeros", "text"])
def test_a_file_with_nothing_left_makes_no_index(specimen, path, content):
    with pytest.raises(lshstore.CorruptIndexError, match="cannot be recovered"):
        recover(specimen.copy(content), path)
    assert not path.exists()


def test_it_overwrites_nothing(specimen, index, path):
    with pytest.raises(lshstore.IndexExistsError):
        recover(specimen.folder / "sound", path)
    assert len(index) == 300


@pytest.mark.parametrize("name", ["euclidean-p-stable", "jaccard-minhash"])
def test_it_reads_format_1(specimen, path, name):
    old = specimen.copy(lzma.decompress((Path(__file__).parents[1] / "format1" / f"{name}.mdb.xz").read_bytes()))
    assert recover(old, path).lost == 0
    with lshstore.open(old) as index:
        assert saved(path) == contents(index)

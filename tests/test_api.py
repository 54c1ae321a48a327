"""`create`, `open`, and the life of a handle."""

import os
import pickle

import numpy as np
import pytest

import lshstore
from lshstore import IndexExistsError, IndexNotFoundError, InvalidInputError
from tests import brute


@pytest.mark.parametrize(
    ("name", "builtin"),
    {
        "InvalidInputError": ValueError,
        "DuplicateIdError": ValueError,
        "UnknownIdError": KeyError,
        "IndexNotFoundError": FileNotFoundError,
        "IndexExistsError": FileExistsError,
        "StorageError": OSError,
        **{
            f"{name}Error": Exception
            for name in ["IndexBusy", "CorruptIndex", "FormatVersion", "ReadOnly", "Closed", "Unsupported"]
        },
    }.items(),
)
def test_errors_derive_from_the_base_and_the_builtin_and_cross_processes(name, builtin):
    error = pickle.loads(pickle.dumps(getattr(lshstore, name)("A sentence.")))
    assert isinstance(error, lshstore.LSHStoreError) and isinstance(error, builtin) and str(error) == "A sentence."


def test_everything_public_has_a_docstring():
    for module in (lshstore, lshstore.sketches):
        for public in (getattr(module, name) for name in module.__all__):
            members = [
                m for name, m in vars(public).items() if name[0] != "_" and (callable(m) or isinstance(m, property))
            ]
            assert all(thing.__doc__ for thing in (public, *members)), public


@pytest.mark.parametrize(
    ("metric", "options", "message"),
    [
        ("cosin", {}, "Did you mean 'cosine'"),
        (None, {}, "not a metric"),
        ("cosine", {"family": "minhash"}, "not a family for cosine"),
        *[("cosine", {"dim": dim}, "`dim`") for dim in (0, -1, 2.5, "3", True, 10**6)],
        *[("cosine", {"r": r}, "`r`") for r in (-1, np.nan, np.inf, "1", 10**400)],
        *[("cosine", {"r": 0.1, "delta": delta}, "`delta`") for delta in (0, 1)],
        ("cosine", {"r": 0.1, "c": 0.5}, "`c`"),
        ("cosine", {"r_max": 1}, "`r_max`"),
        ("cosine", {"r": 0.2, "r_max": 0.1}, "`r_max`"),
        ("cosine", {"textbook": True}, "`textbook`"),
        ("cosine", {"family": "adaptive", "tables": 3}, "random families"),
        ("cosine", {"dtype": "float64"}, "float32, float16, uint8"),
        ("cosine", {"shingle": "char:3"}, "belongs to the metric jaccard"),
        ("cosine", {"seed": -1}, "`seed`"),
        ("cosine", {"expected_size": 0}, "`expected_size`"),
        ("cosine", {"filterable": [1]}, "`filterable`"),
        ("cosine", {"dim": 3, "r": 0.1, "sample": [[1, 2]]}, "row 0 has 2 numbers"),
        ("dot", {"r": 1}, "no radius"),
        ("hamming", {"dtype": "uint8"}, "`dtype` is for vectors"),
        ("hamming", {"dim": 64, "r": 64}, "cannot be met"),
        ("hamming", {"dim": 64, "r": 8, "tables": 1, "hashes": 30, "delta": 0.1}, "`tables`="),
        ("jaccard", {"dim": 3}, "Leave out `dim`"),
        *[("jaccard", {"shingle": shingle}, "`shingle`") for shingle in ("char:0", "line:2", 5)],
        ("minkowski", {}, "needs `p`"),
        ("minkowski", {"p": 3}, "`p`"),
        ("norm", {"dim": 3, "facets": np.eye(2)}, "2 columns"),
    ],
)
def test_bad_settings_are_refused_and_nothing_is_made(tmp_path, metric, options, message):
    with pytest.raises(InvalidInputError, match=message):
        lshstore.create(tmp_path / "x", metric, **options)
    assert not list(tmp_path.iterdir())


def test_numpy_numbers_serve_as_settings(make_index):
    stats = make_index("euclidean", np.int8(3), r=np.float32(0.5), dtype=np.float16, seed=np.uint64(1)).stats()
    assert (stats["dim"], stats["r"], stats["dtype"], stats["family"]) == (3, 0.5, "float16", "p-stable")


@pytest.mark.parametrize("path", ["", None, 5, "a\0b"])
def test_a_path_must_be_one(path):
    with pytest.raises(InvalidInputError, match="path"):
        lshstore.open(path)


@pytest.mark.parametrize("name", ["missing", "missing/deeper", "folder", "folder/notes.txt"])
@pytest.mark.parametrize("call", [lshstore.open, lshstore.compact])
def test_open_never_creates_anything(tmp_path, name, call):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "notes.txt").write_text("mine")
    with pytest.raises(IndexNotFoundError):
        call(tmp_path / name)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["folder", "notes.txt"]


@pytest.mark.parametrize("exist_ok", [False, True])
def test_create_never_overwrites_other_files(tmp_path, exist_ok):
    (notes := tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, notes):
        with pytest.raises(IndexExistsError):
            lshstore.create(path, "cosine", exist_ok=exist_ok)
    assert list(tmp_path.iterdir()) == [notes] and notes.read_text() == "mine"


def test_exist_ok_opens_an_index_whose_settings_agree(tmp_path):
    path, options = tmp_path / "x", {"metric": "hamming", "dim": 64, "r": 4, "filterable": ["a", "b"]}
    with lshstore.create(path, **options, exist_ok=True) as index:
        index.insert(1)
    with pytest.raises(IndexExistsError):
        lshstore.create(path, **options)
    for same in ({}, {"dim": None}, {"r": 4.0, "delta": 0.1, "family": "bit-sampling"}, {"filterable": ("b", "a")}):
        with lshstore.create(path, **options | same, exist_ok=True) as index:
            assert len(index) == 1
    for name, other in {"metric": "cosine", "dim": 32, "r": 5, "delta": 0.01, "c": 3, "filterable": ["a"]}.items():
        with pytest.raises(IndexExistsError, match=f"`{name}`"):
            lshstore.create(path, **options | {name: other}, exist_ok=True)
    lshstore.compact(path)  # so no refusal left a handle open


def test_exist_ok_tells_the_default_c_from_the_same_number_given(make_index):
    path = make_index("hamming", 64, r=4, c=3).path
    lshstore.create(path, "hamming", exist_ok=True).close()
    with pytest.raises(IndexExistsError, match="`c`"):
        lshstore.create(path, "hamming", c=2.0, exist_ok=True)


@pytest.mark.parametrize("options", [{}, {"r": 1}])
def test_dim_left_out_is_set_by_the_first_insert_that_succeeds(make_index, options):
    index = make_index("euclidean", **options)
    assert index.stats()["dim"] is None and index.query([1]) == [] and index.within([1], 1) == []
    assert index.query_many([[1], [2]]) == [[], []] and index.clusters(1) == index.closest_pairs() == []
    with lshstore.open(index.path) as other:
        for points in ([[1, 2], [3]], [[]]):
            with pytest.raises(InvalidInputError):
                index.insert_many(points)
        with pytest.raises(ZeroDivisionError), index.transaction():
            index.insert([1, 2, 3, 4], payload=1)
            raise ZeroDivisionError
        index.insert([1, 2, 3])
        assert other.stats()["dim"] == 3 and other.within([1, 2, 3], 1).ids == [0]
        with pytest.raises(InvalidInputError, match="holds 3"):
            other.insert([1, 2])


def test_a_new_process_needs_only_the_path(make_index, rng):
    paths, expected = [], []
    for metric, (options, radius) in brute.METRICS.items():
        index = make_index(metric, r=radius, **options)
        index.insert_many(brute.points_for(metric, rng, 30, 3), payloads=range(30))
        index.delete(4)
        point = index.get(3).point
        paths.append(index.path)
        expected.append(f"{len(index)} {index.query(point, 3)} {radius and index.within(point)}")
    code = """for index in map(lshstore.open, sys.argv[1:]):
        point = index.get(3).point
        print(len(index), index.query(point, 3), index.stats()["r"] and index.within(point))"""
    assert brute.in_new_process(code, *paths).splitlines() == expected


def test_a_relative_path_survives_a_change_of_directory_and_pickling(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with lshstore.create("naïve index", "edit") as index:
        os.chdir(tmp_path.parent)
        index.insert("word")
        assert index.path == tmp_path / "naïve index"
        with pickle.loads(pickle.dumps(index)) as copy:
            assert list(copy) == [0]
        assert list(index) == [0]


WRITES = {
    "insert": ("a",),
    "insert_many": ([],),
    "insert_if_new": ("word",),
    "delete": (0,),
    "delete_many": ([],),
    "set_payload": (0, 1),
    "rebuild": (),
    "compact": (),
}
READS = {
    **dict.fromkeys(["__len__", "__iter__", "pairs", "closest_pairs", "clusters", "stats", "check"], ()),
    **dict.fromkeys(["query", "near", "within", "nearest", "__contains__"], ("word",)),
    "get": (0,),
    "get_many": ([0],),
    "query_many": (["word"],),
}


def test_a_read_only_handle_reads_and_refuses_every_write(make_index):
    (index := make_index("jaccard", r=0.2, r_max=0.4)).insert("word")
    with lshstore.open(index.path, readonly=True) as opened, pickle.loads(pickle.dumps(opened)) as reader:
        for name, arguments in READS.items():
            getattr(reader, name)(*arguments)
        for name, arguments in WRITES.items():
            with pytest.raises(lshstore.ReadOnlyError):
                getattr(reader, name)(*arguments)
        with pytest.raises(lshstore.ReadOnlyError), reader.transaction():
            pass


def test_a_closed_handle_refuses_every_call_and_its_results_live_on(make_index, tmp_path):
    with make_index("jaccard", r=0.2, r_max=0.4) as index:
        index.insert_many(["word", "other"], payloads=[{"a": 1}, None])
        hits, ids = index.query("word"), iter(index)
    index.close()
    for name, arguments in (READS | WRITES | {"backup": (tmp_path / "copy",)}).items():
        with pytest.raises(lshstore.ClosedError):
            getattr(index, name)(*arguments)
    with pytest.raises(lshstore.ClosedError):
        next(ids)
    assert hits[0] == (0, 0, {"a": 1}) and "closed" in repr(index)


def test_stats_has_the_documented_entries(make_index, rng):
    index = make_index("hamming", 64, r=4, tables=5, hashes=12)
    index.insert_many(rng.integers(2**63, size=500))
    stats = index.stats()
    expected = {"points": 500, "metric": "hamming", "dim": 64, "family": "bit-sampling", "tables": 5, "hashes": 12}
    assert stats.items() >= (expected | {"format_version": 2}).items()
    assert stats["success"] == pytest.approx(1 - (1 - (60 / 64) ** 12) ** 5)
    assert stats["file_bytes"] >= stats["table_bytes"] + stats["point_bytes"] + stats["free_bytes"]
    assert stats["point_bytes"] >= 500 * 8 and stats["table_bytes"] >= 500 * 5

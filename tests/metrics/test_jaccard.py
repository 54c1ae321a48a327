import itertools
import random
import unicodedata

import numpy as np
import pytest
from scipy import sparse

from lshstore import InvalidInputError
from lshstore.common.settings import checked
from lshstore.metrics.jaccard import Jaccard
from tests import brute

SCRIPTS = {
    "latin": "abcABC  \t\n\x1f.\0",
    "accents": "eEéÉ\u0301\u0327ßẞİıǅ \u00a0",
    "greek": "ΣσςΟοΔ \u2003",
    "cyrillic": "жЖяЯй\u0306и ",
    "han": "中文字\u3000。a",
    "hangul": "한\u1112\u1161\u11ab글 ",
    "arabic": "عربي\u200f\u0654ا ",
    "emoji": "😀👍🏽\u200d\ud800 \x85",
}


@pytest.mark.parametrize("shingle", ["char:1", "char:5", "char:12", "word:1", "word:3"])
def test_texts_in_any_script_measure_as_their_shingles(make_index, shingle):
    rnd, index, texts = random.Random(0), make_index("jaccard", shingle=shingle), []
    for alphabet in SCRIPTS.values():
        for size in (1, 2, 4, 5, 6, 40, 300):
            text = "".join(rnd.choices(alphabet, k=size))
            texts += [text, text.upper(), text[: size // 2] + rnd.choice(alphabet) + text[size // 2 :]]
    texts = [text for text in texts if brute.shingles(text, shingle)]
    sets = [brute.shingles(text, shingle) for text in texts]
    assert [item.point for item in index.get_many(index.insert_many(texts))] == texts
    for text, members in zip(texts, sets, strict=True):
        truth = brute.distances("jaccard", members, sets)
        for hits in (index.query(text, len(texts)), index.query(members, len(texts))):
            assert np.allclose(hits.distances, truth[hits.ids], rtol=0, atol=1e-12) and len(hits) == len(texts)


def test_texts_of_megabytes_are_measured_exactly(make_index):
    rnd, index = random.Random(0), make_index("jaccard", shingle="word:3", r=0.3)
    words = [f"слово{rnd.randrange(5000)}" for _ in range(150_000)]
    a, b = " ".join(words), "\n".join(words[10_000:])
    index.insert(a)
    assert index.get(0).point == a
    expected = brute.jaccard(brute.shingles(a, "word:3"), brute.shingles(b, "word:3"))
    assert index.within(b)[0].distance == pytest.approx(expected, abs=1e-12)


def test_members_keep_their_types(make_index):
    members = [
        1,
        "1",
        b"1",
        b"\x01",
        "",
        b"",
        0,
        -1,
        255,
        2**64,
        -(2**70),
        "A",
        "a",
        "a" * 8,
        "a" * 16,
        "a\0",
        "\udcff",
    ]
    index = make_index("jaccard", r=0.5)
    index.insert_many([{member} for member in members])
    assert [index.within([member]).ids for member in members] == [[id] for id in range(len(members))]
    assert index.get(index.insert(members)).point == set(members)


def test_any_collection_of_members_is_a_set(make_index):
    row = np.array([[0, 7, 0, 7, 0, 1]])
    forms = [[5, 3, 1, 1], (1, 3, 5), frozenset({1, 3, 5}), range(1, 6, 2), np.array([1, 3, 5], ">u2")]
    forms += [dict.fromkeys([1, 3, 5]).keys(), iter([1, 3, 5]), sparse.csr_matrix(row), sparse.csr_array(row)[0]]
    index = make_index("jaccard")
    ids = (
        index.insert_many(forms) + index.insert_many(sparse.csc_matrix(row)) + index.insert_many(np.array([[1, 3, 5]]))
    )
    assert [item.point for item in index.get_many(ids)] == [{1, 3, 5}] * len(ids)


def test_similarity_four_fifths_is_within_its_radius(make_index):
    index = make_index("jaccard", r=1 - 0.8, delta=1e-9)
    index.insert({1, 2, 3, 4, 5})
    assert index.within({1, 2, 3, 4}).ids == [0]


def test_equal_sets_hash_equally_in_another_process(make_index):
    index = make_index("jaccard", r=0)
    index.insert_many([{"a", "b", b"c", 4}, "Ünïcode  Text"])
    code = "i = lshstore.open(sys.argv[1]); print(i.within({4, b'c', 'b', 'a'}).ids, i.within('ünïcode text').ids)"
    assert brute.in_new_process(code, index.path) == "[0] [1]"


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        ("", "is empty"),
        (" \n", "is empty"),
        (set(), "is empty"),
        ({1.5}, "member of type float"),
        ([True], "member of type bool"),
        (np.array([0.0, 1.0]), "member of type float"),
        (np.array(5), "shape"),
        (sparse.eye(2), "shape"),
        (b"bytes", "type bytes"),
        ({"a": 1}, "type dict"),
        (None, "type NoneType"),
    ],
)
def test_bad_points_are_refused_by_row(make_index, point, cause):
    index = make_index("jaccard", shingle="word:2", r=0.5)
    with pytest.raises(InvalidInputError, match=f"row 1 .*{cause}"):
        index.insert_many(["fine", point])
    with pytest.raises(InvalidInputError, match=f"The query .*{cause}"):
        index.within(point)
    assert len(index) == 0


@pytest.mark.parametrize("odd", ["é’", "É", "e\u0301", "\u00a0", "\u212b", "\u1100\u1161", "=\u0338", "ǅ", "\udce9"])
def test_long_texts_measure_the_same_counted_or_not_whatever_their_accents(odd):
    metric = Jaccard(checked(metric="jaccard"))
    texts = [f"{odd} ".join(f"Word number {n}" for n in range(start, start + 60)) for start in (0, 5, 50)]
    normal = [" ".join(unicodedata.normalize("NFC", text.lower()).split()) for text in texts]
    sets = [{text[at : at + 5] for at in range(len(text) - 4)} for text in normal]
    expected = [1 - len(a & b) / len(a | b) for a, b in itertools.combinations(sets, 2)]
    for encode in (metric.encode, metric.encode_unstored):
        assert metric.all_distances(encode(texts)).tolist() == pytest.approx(expected)

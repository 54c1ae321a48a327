import random
from collections import Counter

import numpy as np
import pytest

from lshstore import InvalidInputError
from lshstore.common.settings import checked
from lshstore.metrics.edit import Edit
from tests import brute
from tools.bench.spelling import misspelt

# Code points 128 apart meet in the masks' hash table.
ALPHABETS = ["ab", "abcdefghijklmnopqrstuvwxyz", "a\0é中😀\ud800", "".join(chr(0x100 + 128 * i) for i in range(90))]


def mutated(text, edits, alphabet, rnd):
    for _ in range(edits):
        at = rnd.randrange(len(text) + 1)
        text = text[:at] + rnd.choice(["", rnd.choice(alphabet)]) + text[at + rnd.randrange(2) :]
    return text


def bigrams(text):
    counts = Counter(zip([None, *text], [*text, None], strict=True))
    return {(gram, i) for gram, count in counts.items() for i in range(count)}


def test_distance_is_over_code_points_as_they_are(make_index):
    index = make_index("edit")
    texts = ["kitten", "Kitten", "iktten", "", "kitten😀", "kitte\u0301n", " kitten\0", "sitting"]
    index.insert_many(texts)
    assert {hit.id: hit.distance for hit in index.query("kitten")} == dict(enumerate([0, 1, 2, 6, 1, 1, 2, 3]))
    assert [item.point for item in index.get_many(range(len(texts)))] == texts


@pytest.mark.parametrize("alphabet", ALPHABETS, ids=["binary", "latin", "mixed", "colliding"])
@pytest.mark.parametrize("length", [0, 1, 9, 63, 64, 65, 128, 129, 400])
def test_distances_equal_the_plain_table_under_every_bound(make_index, alphabet, length):
    rnd, index = random.Random(length), make_index("edit")
    query = "".join(rnd.choices(alphabet, k=length))
    texts = [mutated(query, edits, alphabet, rnd) for edits in (0, 1, 2, 3, 10, 40, 150, 300)]
    texts += ["".join(rnd.choices(alphabet, k=size)) for size in (0, 1, 64, 200, length)]
    texts += [query[cut:] + query[:cut] for cut in (1, 30, 64, 70)] + [query[70:], query + query]
    index.insert_many(texts)
    truth = [brute.levenshtein(query, text) for text in texts]
    for radius in {*truth, *(max(0, distance - 1) for distance in truth), np.inf}:
        found = {hit.id: hit.distance for hit in index.within(query, radius)}
        assert found == {id: distance for id, distance in enumerate(truth) if distance <= radius}
    assert index.query(query, 5).distances.tolist() == sorted(truth)[:5]


def test_similar_texts_of_a_million_characters_do_not_take_their_square(make_index):
    index, text = make_index("edit"), "".join(random.Random(0).choices("acgté", k=10**6))
    index.insert(text)
    assert index.query("X" + text[:500_000] + "Y" + text[500_001:] + "Z", 1)[0].distance == 3


@pytest.mark.parametrize("alphabet", ALPHABETS[:3], ids=["binary", "latin", "mixed"])
def test_hashed_distances_bound_the_jaccard_distance_of_counted_bigrams(alphabet):
    rnd, metric, tight = random.Random(0), Edit(checked(metric="edit")), 0
    for _ in range(400):
        query = "".join(rnd.choices(alphabet, k=rnd.randrange(20)))
        other = mutated(query, rnd.randrange(5), alphabet, rnd)
        points, expected = metric.encode([query, other]), brute.jaccard(bigrams(query), bigrams(other))
        members, ends = metric.members(points)
        assert brute.jaccard(set(members[: ends[1]]), set(members[ends[1] : ends[2]])) == expected
        assert metric.all_distances(points)[0] == pytest.approx(expected)
        bound = metric.hashed_distances(metric.query(query), np.array([brute.levenshtein(query, other)]))[0]
        assert expected <= bound + 1e-12 <= 1 + 1e-12
        tight += 0 < expected == pytest.approx(bound)
    assert tight


def test_tables_find_misspelt_words_and_radius_search_stays_exact(make_index):
    rnd, index = random.Random(0), make_index("edit", r=2)
    words = ["".join(rnd.choices(ALPHABETS[1], k=rnd.randint(6, 11))) for _ in range(6000)]
    index.insert_many(words)
    index.delete(0)
    assert index.query(words[0], 1, exact=True)[0].distance > 0
    index.insert(words[0], 0)
    queries = [misspelt(word, 1 + i % 2, rnd) for i, word in enumerate(words[:200])]
    found, truth = index.query_many(queries, 1), index.query_many(queries, 1, exact=True)
    assert np.mean([a[0].distance == b[0].distance for a, b in zip(found, truth, strict=True)]) >= 0.9
    assert np.mean([hits.stats.distances for hits in found]) < 0.05 * len(words)
    assert all(id in index.within(query).ids and index.near(query) for id, query in enumerate(queries))
    assert index.stats()["success"] == 1


@pytest.mark.parametrize("point", [b"bytes", 5, None, ["a"]])
def test_only_texts_are_points(make_index, point):
    index = make_index("edit")
    with pytest.raises(InvalidInputError, match="row 1 is of type"):
        index.insert_many(["fine", point])
    with pytest.raises(InvalidInputError, match="The query is of type"):
        index.query(point)

import math

import numpy as np
import pytest

import lshstore
from lshstore import InvalidInputError, plan
from tools.bench.theory.instances import CASES, SPACES

N = 1_000_000


def tables_for(p1, hashes, delta):
    return math.ceil(math.log(delta) / math.log1p(-(p1**hashes)))


@pytest.mark.parametrize("delta", [0.5, 0.1, 1e-4])
@pytest.mark.parametrize(("metric", "family"), CASES)
def test_a_plan_follows_the_formulas(metric, family, delta):
    made = plan(**SPACES[metric].options(), n=N, family=family, delta=delta)
    headroom = {"manhattan": 1.3, "minkowski": 1.15}.get(metric, 1)  # for heavy tails
    assert made.family == family and made.tables == round(headroom * tables_for(made.p1, made.hashes, delta)) <= 64
    assert made.success == pytest.approx(1 - (1 - made.p1**made.hashes) ** made.tables) and made.success >= 1 - delta
    assert made.rho == pytest.approx(math.log(made.p1) / math.log(made.p2)) and 0 < made.rho < 1


@pytest.mark.parametrize(
    ("metric", "dim", "r", "p1", "p2"),
    [("hamming", 256, 16, 15 / 16, 7 / 8), ("jaccard", None, 0.2, 0.8, 0.6), ("cosine", 9, 0.5, 2 / 3, 1 / 2)],
)
def test_the_textbook_leaves_one_far_point_in_a_table(metric, dim, r, p1, p2):
    made = plan(metric, dim, n=100_000, r=r, textbook=True)
    assert (made.p1, made.p2) == pytest.approx((p1, p2))
    assert made.hashes == math.ceil(math.log(100_000) / -math.log(p2))
    assert made.tables == tables_for(p1, made.hashes, 0.1)


@pytest.mark.parametrize(("metric", "family"), CASES)
def test_every_family_has_a_textbook_plan(metric, family):
    made = plan(**SPACES[metric].options(), n=1000, family=family, textbook=True)
    assert 1000 * made.p2**made.hashes <= 1 < 1000 * made.p2 ** (made.hashes - 1)
    assert made.success >= 0.9


def test_a_textbook_plan_does_not_save_a_few_tables_with_many_weak_hashes():
    assert plan("euclidean", 16, n=4200, r=1, family="ball-lattice", textbook=True).hashes < 10


@pytest.mark.parametrize("textbook", [False, True])
def test_a_radius_of_zero_takes_one_table_with_a_telling_key(textbook):
    made = plan("hamming", 256, n=N, r=0, textbook=textbook)
    assert (made.tables, made.success, made.p1) == (1, 1, 1) and made.hashes > math.log2(N)


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize(("metric", "dim", "r"), [("hamming", 64, 40), ("jaccard", None, 0.6), ("cosine", 8, 1.2)])
def test_c_times_r_may_pass_the_largest_distance(metric, dim, r, textbook):
    made = plan(metric, dim, n=N, r=r, textbook=textbook)
    assert (made.p2, made.rho) == (0, 0) and made.success >= 0.9
    assert made.hashes == 1 or not textbook


def test_more_points_or_closer_ones_get_longer_keys(rng):
    loose, tight = (rng.random((500, 256)) < share for share in (0.5, 0.1))
    few, many, close = (plan("hamming", 256, n=n, r=8, sample=s) for n, s in ((1000, loose), (N, loose), (N, tight)))
    assert few.hashes < many.hashes < close.hashes


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("family", ["p-stable", "ball-lattice", "cross-polytope", "carved"])
def test_the_unit_of_length_does_not_matter(family, scale):
    usual, scaled = (plan("euclidean", 20, n=N, r=r, family=family) for r in (1, scale))
    assert (usual.hashes, usual.tables, usual.success) == (scaled.hashes, scaled.tables, pytest.approx(scaled.success))


def test_tables_and_hashes_by_hand_set_the_promise(make_index):
    stats = make_index("hamming", 256, r=16, tables=3, hashes=40).stats()
    assert (stats["tables"], stats["hashes"]) == (3, 40)
    assert stats["success"] == pytest.approx(1 - (1 - (15 / 16) ** 40) ** 3)


@pytest.mark.parametrize("family", ["p-stable", "ball-lattice", "cross-polytope", "carved"])
def test_by_hand_the_free_parameters_still_aim_at_the_usual_delta(family):
    made = plan("euclidean", 20, n=N, r=1, family=family, tables=10, hashes=8)
    assert (made.tables, made.hashes) == (10, 8) and made.success >= 0.9


def test_one_of_them_by_hand_leaves_the_other_to_keep_delta():
    assert plan("hamming", 256, n=N, r=16, hashes=70).tables == tables_for(15 / 16, 70, 0.1) > 64
    made = plan("hamming", 256, n=N, r=16, tables=5)
    assert made.tables == 5 and tables_for(15 / 16, made.hashes, 0.1) <= 5 < tables_for(15 / 16, made.hashes + 1, 0.1)


@pytest.mark.parametrize(
    ("metric", "dim", "options", "advice"),
    [
        ("hamming", 64, {"r": 64}, "radius under 64"),
        ("cosine", 8, {"r": 2}, "radius under 2"),
        ("jaccard", None, {"r": 1}, "radius under 1"),
        ("jaccard", None, {"r": 0.9999}, "Lower `r`"),
        ("euclidean", 8, {"r": 1e300}, "Lower `r`"),
        ("hamming", 256, {"r": 16, "tables": 3, "hashes": 32, "delta": 0.1}, "`tables`=17 with `hashes`=32"),
        ("hamming", 256, {"r": 128, "tables": 2}, "`tables`=4 with `hashes`=1"),
        ("hamming", 256, {"r": 16, "hashes": 500}, "fewer `hashes`"),
        ("hamming", 256, {"r": 16, "c": 1.1, "textbook": True}, "leave out `textbook`"),
        ("cosine", 60_000, {"r": 0.1, "tables": 1000, "hashes": 100}, "MiB"),
        ("euclidean", 4, {"r": 1, "r_max": 1e6, "tables": 300}, "ladder needs"),
    ],
)
def test_a_refusal_says_what_would_work_and_makes_nothing(metric, dim, options, advice, tmp_path):
    with pytest.raises(InvalidInputError, match=advice):
        lshstore.create(tmp_path / "refused.lsh", metric, dim, **options)
    assert not list(tmp_path.iterdir())


def test_an_index_gets_the_tables_that_plan_gave(make_index, rng):
    sample = rng.standard_normal((300, 12))
    made = plan("euclidean", n=5000, r=0.5, sample=sample)
    stats = make_index("euclidean", r=0.5, sample=sample, expected_size=5000).stats()
    assert (stats["tables"], stats["hashes"], stats["success"]) == (made.tables, made.hashes, made.success)


def test_a_ladder_has_the_tables_of_each_radius(make_index):
    rungs = [plan("hamming", 256, n=N, r=r) for r in (3, 6, 12, 20)]
    stats = make_index("hamming", 256, r=3, r_max=20).stats()
    assert stats["tables"] == sum(rung.tables for rung in rungs)
    assert stats["success"] == min(rung.success for rung in rungs)


def test_the_smallest_samples_serve():
    for sample in (np.ones((1, 5)), np.ones((2, 5)), np.ones((100, 5))):
        for family in ("p-stable", "cross-polytope", "carved"):
            assert plan("euclidean", n=N, r=1, family=family, sample=sample).success >= 0.9

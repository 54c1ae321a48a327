import math
import pickle

import numpy as np
import pytest

from lshstore import InvalidInputError
from lshstore.sketches import ExhaustiveTable, KORSketch, SketchScan


def flipped(rng, point, count):
    other = point.copy()
    other[rng.choice(len(point), count, replace=False)] ^= True
    return other


@pytest.mark.parametrize(("r", "distance"), [(0, 1), (1, 2), (8, 0), (8, 3), (8, 8), (8, 16), (8, 100)])
def test_sketch_bits_differ_at_the_rate_of_the_formula(rng, r, distance):
    kor, point = KORSketch(100, r, 0.25, 10**6, seed=distance), rng.random(100) < 0.5
    differing = np.unpackbits(kor.sketch(point) ^ kor.sketch(flipped(rng, point, distance))).sum()
    p = (1 - (1 - 1 / max(r, 2)) ** distance) / 2
    assert kor.disagreement(distance) == pytest.approx(p)
    assert abs(differing - kor.bits * p) <= 4 * math.sqrt(kor.bits * p * (1 - p))


@pytest.mark.parametrize(("r", "eps", "far"), [(0, 1, 1), (1, 0.1, 2), (10, 0.5, 15), (10, 1, 20)])
def test_near_and_far_pairs_are_told_apart(rng, r, eps, far):
    for seed in range(20):
        kor, point = KORSketch(77, r, eps, 100, seed), rng.random(77) < 0.5
        assert kor.is_near(kor.sketch(point), kor.sketch(flipped(rng, point, r)))
        assert not kor.is_near(kor.sketch(point).tobytes(), kor.sketch(flipped(rng, point, far)))


def test_length_grows_as_log_n_over_eps_squared_and_not_with_dim():
    def bits(dim, eps, n):
        return KORSketch(dim, 100, eps, n, seed=0).bits

    assert bits(8, 0.5, 1000) == bits(800, 0.5, 1000)
    assert bits(8, 0.5, 10**6) == pytest.approx(2 * bits(8, 0.5, 1000), abs=2)
    assert bits(8, 0.05, 1000) == pytest.approx(4 * bits(8, 0.1, 1000), rel=0.1)


def test_every_form_of_a_point_has_one_sketch():
    kor = KORSketch(16, 2, 1, 10, seed=1)
    forms = [0xBEEF, "beef", b"\xbe\xef", np.array([0xBE, 0xEF], np.uint8), [int(bit) for bit in f"{0xBEEF:b}"]]
    assert len({kor.sketch(form).tobytes() for form in forms}) == 1
    assert (KORSketch(16, 2, 1, 10, seed=1).sketch("beef") == kor.sketch("beef")).all()


def test_scan_finds_planted_points_and_nothing_far(rng):
    points = rng.random((500, 128)) < 0.5
    scan = pickle.loads(pickle.dumps(SketchScan(np.packbits(points, axis=1), 8, 1, seed=0)))
    for row in range(0, 500, 10):
        assert scan.near(flipped(rng, points[row], 8)) == row
        assert scan.near(flipped(rng, points[row], 17)) is None
    assert scan.nbytes >= 500 * scan.bits / 8


def test_scan_goes_on_past_a_point_whose_sketch_misleads():
    scan = SketchScan([0xFF, 0x0F, 0x01], 1, 1, seed=0, dim=8)
    scan._kor.threshold = scan.bits
    assert scan.near(0) == 2


def test_table_holds_a_nearest_sketch_for_every_key(rng):
    points = rng.random((20, 64)) < 0.5
    table = ExhaustiveTable(points, 4, 1, 10, seed=0)
    subsets = (table._parities.subsets >> np.arange(10)) & 1
    keys = (np.arange(1024)[:, None] >> np.arange(10)) & 1
    distances = (keys[:, None] != points @ subsets % 2).sum(axis=2)
    assert (distances[np.arange(1024), table._rows] == distances.min(axis=1)).all()


def test_table_never_answers_with_a_far_point_and_gains_from_bits(rng):
    points = rng.random((30, 128)) < 0.5
    queries = [flipped(rng, points[i % 30], 2) for i in range(300)]
    found = {}
    for bits in (4, 20):
        table = ExhaustiveTable(points, 8, 1, bits, seed=0)
        answers = [table.near(query) for query in queries]
        assert all(row in (None, i % 30) for i, row in enumerate(answers))
        assert table.near(rng.random(128) < 0.5) is None
        found[bits] = sum(row is not None for row in answers)
    assert found[20] > 2 * found[4] > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ExhaustiveTable(["ff"], 1, 1, 40), "will not fit.*at most 28"),
        (lambda: ExhaustiveTable(["ff"], 1, 1, 0), "`bits`"),
        (lambda: SketchScan([], 1, 1), "empty"),
        (lambda: SketchScan(["ff", "f"], 1, 1), "row 1 "),
        (lambda: SketchScan(["ff"], 1, 1).near("fff"), "The query"),
        (lambda: KORSketch(8, 1, 0, 10), "`eps`"),
        (lambda: KORSketch(8, -1, 1, 10), "`r`"),
        (lambda: KORSketch(0, 1, 1, 10), "`dim`"),
        (lambda: KORSketch(8, 1, 1, 10, seed=-1), "`seed`"),
        (lambda: KORSketch(60_000, 10_000, 1e-4, 10), "GiB"),
        (lambda: KORSketch(8, 1, 1, 10).is_near(b"a", b"b"), "Sketch the point first"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InvalidInputError, match=message):
        call()

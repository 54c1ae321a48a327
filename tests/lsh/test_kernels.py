"""Each hashing kernel against plain NumPy, written from the stored arrays."""

import itertools

import numpy as np
import pytest

import lshstore
from lshstore.lsh.families import universal
from lshstore.lsh.families.ball_lattice import LATTICES
from lshstore.lsh.families.cross_polytope import CrossPolytope
from lshstore.lsh.families.dense_balls import Balls
from lshstore.native.projections import project
from lshstore.storage.layout import HASH_BITS
from tests.lsh.sampling import tolerance
from tools.bench.theory.instances import CASES, SPACES, Space

TABLES, HASHES = 5, 3
WORD = 2**64


def drawn(rng, metric, name, count=40):
    space = SPACES[metric]
    family, points = space.design(name).draw(rng, TABLES, HASHES), space.points(rng, count)
    return family, points, family.metric.encode(points)


def mix(word):
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % WORD
    word = (word ^ word >> 27) * 0x94D049BB133111EB % WORD
    return word ^ word >> 31


def bucket_of(coefficients, key):
    first, second = (sum(a * x for a, x in zip(row, [*key, 1], strict=True)) % WORD for row in coefficients.tolist())
    return (first >> 32) << 8 | second >> 56


def test_the_universal_hash(rng):
    coefficients, codes = universal.draw(rng, HASHES), rng.integers(2**32, size=(9, TABLES * HASHES), dtype=np.uint32)
    expected = [[bucket_of(coefficients, key) for key in row] for row in codes.reshape(9, TABLES, HASHES).tolist()]
    assert universal.buckets(coefficients, codes, TABLES).tolist() == expected


def test_adjacent_probes_replace_one_code_each(rng):
    coefficients = universal.draw(rng, HASHES)
    codes, others = rng.integers(2**32, size=(2, 1, TABLES * HASHES), dtype=np.uint32)
    expected = []
    for table, i in itertools.product(range(TABLES), range(HASHES)):
        key = codes.reshape(TABLES, HASHES)[table].tolist()
        key[i] = int(others[0, table * HASHES + i])
        expected.append(table << 40 | bucket_of(coefficients, key))
    assert universal.adjacent_probes(coefficients, codes, others, TABLES).tolist() == expected


@pytest.mark.parametrize(("dim", "width"), [(1, 1), (7, 300), (64, 17)])
def test_projection_sums_in_its_stated_order(dim, width, rng):
    vectors, directions = rng.standard_normal((20, dim), np.float32), rng.standard_normal((dim, width), np.float32)
    terms, expected = vectors.T[:, :, None].astype(np.float64) * directions[:, None], np.zeros((20, width))
    for a, b, c, d in terms[: dim & ~3].reshape(-1, 4, 20, width):
        expected += (a + b) + (c + d)
    for term in terms[dim & ~3 :]:
        expected += term
    assert np.array_equal(project(vectors, directions), expected)


def test_bit_sampling(rng):
    family, points, packed = drawn(rng, "hamming", "bit-sampling")
    for table, positions in enumerate(family.arrays["positions"]):
        kept = np.zeros((len(points), 224), bool)
        kept[:, positions] = points[:, positions]
        keys = np.packbits(kept, axis=1).view("<u4").tolist()
        assert family.buckets(packed)[:, table].tolist() == [bucket_of(family.arrays["universal"], k) for k in keys]


def test_hyperplane(rng):
    family, points, packed = drawn(rng, "cosine", "hyperplane")
    assert np.array_equal(family.codes(packed), points.astype(np.float64) @ family.arrays["directions"] > 0)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "minkowski"])
def test_p_stable(metric, rng):
    family, points, packed = drawn(rng, metric, "p-stable")
    places = points.astype(np.float64) @ family.arrays["directions"] + family.arrays["offsets"]
    places /= family.parameters["width"]
    nearer = np.floor(places) + np.where(places % 1 >= 0.5, 1, -1)
    for codes, cells in ((family.codes(packed), np.floor(places)), (family.alternatives(packed), nearer)):
        halves = cells.view("<u4")
        assert np.array_equal(codes, halves[:, ::2] ^ halves[:, 1::2])


def test_minhash(rng):
    family, _, packed = drawn(rng, "jaccard", "minhash", 6)
    members, offsets = family.metric.members(packed)
    salted = np.array(
        [mix(word % WORD) for word in (members[: offsets[-1]] ^ family.arrays["salt"]).tolist()], np.uint64
    )
    shifts, factors = family.arrays["functions"][:, : TABLES * HASHES]
    values = (salted.astype(np.int32)[:, None] ^ shifts) * factors
    assert np.array_equal(family.codes(packed).view(np.int32), np.minimum.reduceat(values, offsets[:-1]))


@pytest.mark.parametrize(("metric", "dim"), [("cosine", 48), ("cosine", 200), ("euclidean", 64)])
def test_cross_polytope(metric, dim, rng):
    space = Space(metric, dim, 0.1)
    measure, points = space.design("cross-polytope").metric, space.points(rng, 20)
    packed = measure.encode(points)
    for design in CrossPolytope.designs(measure, space.r, 2, packed)[::2]:
        family, axes = design.draw(rng, TABLES, HASHES), design.parameters["axes"]
        signs = 1 - 2.0 * np.unpackbits(family.arrays["signs"], axis=2)
        hadamard = np.ones((1, 1))
        while len(hadamard) < signs.shape[2]:
            hadamard = np.block([[hadamard, hadamard], [hadamard, -hadamard]])
        turned = np.zeros((len(points), TABLES * HASHES, len(hadamard)))
        turned[:, :, :dim] = (points - family.arrays.get("centre", 0))[:, None]
        turned[:, :, dim] = family.parameters.get("height", 0)
        for flips in (*signs[-1], *signs[:-1].swapaxes(0, 1)):
            turned = np.tensordot(turned * flips, hadamard, 1)
        vertices = np.stack([turned, -turned], axis=3)[:, :, :axes].reshape(len(points), -1, 2 * axes)
        first, second = np.moveaxis(np.argsort(-vertices)[:, :, :2].astype(np.uint32), 2, 0).copy()
        assert np.array_equal(family.codes(packed), first)
        expected = universal.adjacent_probes(family.arrays["universal"], first[:1], second[:1], TABLES)
        assert np.array_equal(family.adjacent_probes(measure.query(points[0])), expected)


def ball_of(point, shifts):
    """By brute force: a ball's centre is a corner of the unit cube about the point."""
    corners = np.array(list(itertools.product((0, 1), repeat=8)))
    for turn in range(2 * LATTICES):
        place = point - (shifts[turn // 2].astype(np.float64) + turn % 2 / 2)
        centres = np.floor(place) + corners
        for centre in centres[(centres.sum(axis=1) % 2 == 0) & (((centres - place) ** 2).sum(axis=1) < 0.5)]:
            code = mix(turn + 1)
            for word in centre.view("<u8").tolist():
                code = mix(code ^ word)
            return code % 2**32
    return 0


def test_ball_lattice(rng):
    family, points, packed = drawn(rng, "euclidean", "ball-lattice", 20)
    projected = points.astype(np.float64) @ family.arrays["directions"] / (4 * family.parameters["ball_radius"])
    shifts = family.arrays["shifts"]
    assert family.codes(packed).tolist() == [list(map(ball_of, row.reshape(-1, 8), shifts)) for row in projected]


def test_a_point_belongs_to_the_first_ball_that_holds_it(rng):
    centres, points = rng.standard_normal((3, 9)), rng.standard_normal((300, 3), np.float32)
    distances = np.sqrt(sum((points[:, i, None] - centres[i]) ** 2 for i in range(3)))
    balls = Balls(centres, np.ones(9))
    assert np.array_equal(balls.distances(points), distances)
    assert balls.homes(points).tolist() == [next(iter(np.flatnonzero(row <= 1) + 1), 0) for row in distances]


@pytest.mark.parametrize(("metric", "name"), CASES)
def test_a_point_hashes_alike_alone_in_any_batch_and_as_a_query(metric, name, rng):
    family, points, packed = drawn(rng, metric, name)
    buckets = family.buckets(packed)
    assert np.array_equal(family.buckets(packed.part(7, 29)), buckets[7:29])
    probes, offsets = family.all_probes(packed)
    for i, point in enumerate(points):
        expected = buckets[i] | np.arange(TABLES) << HASH_BITS
        assert np.array_equal(family.probes(family.metric.query(point)), expected)
        assert np.array_equal(probes[offsets[i] : offsets[i + 1]], expected)


@pytest.mark.parametrize("keys", [([0, 0], [0, 1]), ([2**31, 5], [0, 5]), ([1, 2], [2, 1])])
def test_each_part_of_the_universal_hash_parts_two_keys_as_often_as_chance(keys, rng):
    trials, codes = 3000, np.array(keys, np.uint32)
    apart = [np.bitwise_xor(*universal.buckets(universal.draw(rng, 2), codes, 1)[:, 0]) for _ in range(trials)]
    for shift in range(0, HASH_BITS, 4):
        assert np.mean(np.array(apart) >> shift & 15 == 0) == pytest.approx(1 / 16, abs=tolerance(1 / 16, trials))


def test_the_second_hash_adds_no_candidates_to_an_index_grown_from_empty(make_index, rng):
    """The keys are all different, and as regular as can be, so any candidate but the point itself is a collision."""
    count, index = 20_000, make_index("hamming", 32, r=0, tables=2, hashes=1000)
    for start in range(0, count, 500):
        index.insert_many(range(start, start + 500))
    asked = rng.integers(2 * count, size=4000).tolist()
    assert 2 * len(asked) * count / 2**HASH_BITS < 1e-3  # the collisions to expect
    with lshstore.open(index.path) as reopened:
        assert [reopened.within(key).stats.candidates for key in asked] == [int(key < count) for key in asked]

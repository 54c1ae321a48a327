"""The radius methods keep delta, through an index of each family. Planted points lie exactly r away."""

import numpy as np
import pytest

import lshstore
from lshstore.index import handle_of
from tests.lsh.sampling import SIGMAS, tolerance
from tools.bench.theory.instances import CASES, SPACES, clustered

DELTA, SEEDS = 0.25, 12
EUCLIDEAN = [family for metric, family in CASES if metric == "euclidean"]


def family_of(index):
    with lshstore.open(index.path, readonly=True) as fresh:
        return handle_of(fresh).engine.method.rungs[0]


def kept(found, delta=DELTA):
    return np.mean(found) >= 1 - delta - tolerance(delta, np.size(found))


def kept_across_seeds(found, delta):
    """Delta is over the draw of the hashes, so the trials of one index are not independent."""
    by_seed = np.reshape(found, (SEEDS, -1)).mean(axis=1)
    return kept(found, delta) or by_seed.mean() >= 1 - delta - SIGMAS * by_seed.std(ddof=1) / np.sqrt(SEEDS)


@pytest.mark.parametrize(("metric", "family"), CASES)
def test_near_within_and_pairs_keep_delta_across_seeds(metric, family, make_index, rng):
    space, count = SPACES[metric], 60
    near, within, paired, stated = [], [], [], []
    for seed in range(SEEDS):
        index = make_index(**space.options(), family=family, delta=DELTA, expected_size=2000, seed=seed)
        points = space.points(rng, count)
        queries = space.moved(rng, points, space.r)
        index.insert_many(points)
        hits = [index.near(query) for query in queries]
        assert all(hit is None or hit.distance <= 2 * space.r for hit in hits)
        near += [hit is not None for hit in hits]
        within += [row in index.within(query).ids for row, query in enumerate(queries)]
        index.insert_many(queries)
        pairs = {(a, b) for a, b, _ in index.pairs()}
        paired += [(row, count + row) in pairs for row in range(count)]
        stated.append(index.stats()["success"])
    assert min(stated) >= 1 - DELTA
    assert all(kept_across_seeds(found, 1 - min(stated)) for found in (near, within, paired))
    assert not all(within)  # so it was the tables that answered


@pytest.mark.parametrize(("metric", "family"), CASES)
def test_points_are_found_and_removed_after_reopening(metric, family, make_index, rng):
    space = SPACES[metric]
    points, index = space.points(rng, 1150), make_index(**space.options(), family=family, expected_size=2000)
    index.insert_many(points[:1100])
    index.close()
    with lshstore.open(index.path, sync=False) as reopened:
        for point in points[1100:]:
            reopened.insert(point)
        reopened.delete_many(range(0, 1150, 2))
    with lshstore.open(index.path) as reopened:
        assert [reopened.within(point, 0).ids for point in points[1000:]] == [[i] * (i % 2) for i in range(1000, 1150)]


@pytest.mark.parametrize(("metric", "family"), CASES)
def test_a_radius_of_zero_finds_equal_points_and_measures_few_others(metric, family, make_index, rng):
    space = SPACES[metric]
    points, index = space.points(rng, 300), make_index(**space.options() | {"r": 0}, family=family)
    index.insert_many(points)
    answers = [index.within(point) for point in points]
    assert [hits.ids for hits in answers] == [[row] for row in range(300)]
    assert np.mean([hits.stats.distances for hits in answers]) < 3
    assert index.stats()["tables"] == 1


@pytest.mark.parametrize(("metric", "family"), [case for case in CASES if case[0] in ("euclidean", "manhattan")])
@pytest.mark.parametrize("batch", [4500, 900])
def test_data_far_from_the_origin_is_searched_as_well_as_centred_data(metric, family, batch, make_index, rng):
    space, outcomes = SPACES[metric], []
    points = space.points(rng, 4500)
    queries = space.moved(rng, points[:300], 0.98 * space.r)  # float32 is coarse far out
    for offset in (0, 1e5):
        index = make_index(**space.options(), family=family, delta=DELTA, expected_size=5000)
        for start in range(0, len(points), batch):
            index.insert_many(points[start : start + batch] + offset)
        answers = [index.within(query + offset) for query in queries]
        outcomes.append(np.mean([(row in hits.ids, hits.stats.distances) for row, hits in enumerate(answers)], axis=0))
    (centred, centred_work), (far, far_work) = outcomes
    assert far >= centred - tolerance(DELTA, len(queries) / 2)
    assert far_work < min(2 * centred_work, 0.02 * len(points))


def test_points_drawn_from_the_seed_of_the_index_are_not_its_directions(make_index):
    directions = family_of(make_index("cosine", 16, r=0.1, seed=5)).arrays["directions"]
    assert not np.isin(np.random.default_rng(5).standard_normal(16, np.float32), directions).any()


@pytest.mark.parametrize("family", EUCLIDEAN)
def test_nearest_is_within_twice_c_of_the_true_nearest(family, make_index, rng):
    space, c, r = SPACES["euclidean"], 1.2, 0.25
    points = space.points(rng, 300)
    index = make_index("euclidean", r=r, r_max=1.5, c=c, delta=DELTA, family=family, expected_size=2000)
    # Each query has a decoy just past what the promise allows, so a miss of the true nearest shows.
    gaps = np.geomspace(r, 3, len(points))
    queries = np.array([space.moved(rng, point[None], gap)[0] for point, gap in zip(points, gaps, strict=True)])
    decoys = [space.moved(rng, query[None], 2.01 * c * gap)[0] for query, gap in zip(queries, gaps, strict=True)]
    index.insert_many([*decoys, *points])
    hits = [index.nearest(query) for query in queries]
    assert kept([hit.distance <= 2 * c * gap for hit, gap in zip(hits, gaps, strict=True)])
    assert all(hit.id == 300 + i for i, hit in enumerate(hits) if gaps[i] > 1.5)  # past the ladder it is exact


def test_each_rung_of_a_ladder_keeps_delta_for_within(make_index, rng):
    space = SPACES["hamming"]
    points, index = space.points(rng, 500), make_index("hamming", space.dim, r=3, r_max=20, delta=DELTA)
    index.insert_many(points)
    for radius in (3, 5, 12, 20):
        answers = [index.within(query, radius) for query in space.moved(rng, points, radius)]
        assert kept([row in hits.ids for row, hits in enumerate(answers)])
        assert not any(hits.stats.scanned for hits in answers)


class TestCarved:
    space = SPACES["euclidean"]

    @pytest.fixture
    def points(self, rng):
        return clustered(rng, 2400, self.space.dim, 4, 2 * self.space.r)

    def make(self, make_index, points, **options):
        index = make_index(**self.space.options(), family="carved", delta=DELTA, expected_size=5000, **options)
        index.insert_many(points)
        return index, family_of(index)

    def test_it_cuts_out_each_cluster_and_leaves_the_rest(self, make_index, points):
        _, family = self.make(make_index, points)
        sizes = np.bincount(family.balls.homes(points))
        assert len(sizes) == 5 and sizes[0] == pytest.approx(len(points) / 6, rel=0.2)
        assert min(float(part.success(np.array(self.space.r))) for part in family.parts) >= 1 - DELTA

    def test_it_keeps_delta_across_the_edge_of_a_ball(self, make_index, points, rng):
        inwards, outwards, paired = [], [], []
        for seed in range(6):
            index, family = self.make(make_index, points, seed=seed)
            balls = rng.integers(len(family.balls.radii), size=60)
            rays = self.space.moved(rng, np.zeros((60, self.space.dim)), 1)
            depths = family.balls.radii[balls, None] - self.space.r * rng.uniform(0.01, 0.99, (60, 1))
            inside = family.balls.centres.T[balls] + depths * rays
            outside = inside + self.space.r * rays
            assert family.balls.homes(inside.astype("f4")).all() and not family.balls.homes(outside.astype("f4")).any()
            # In both orders, since `pairs` probes from the earlier row.
            ids = index.insert_many([*inside[:30], *outside, *inside[30:]])
            ins, outs = ids[:30] + ids[90:], ids[30:90]
            inwards += [id in index.within(query).ids for id, query in zip(ins, outside, strict=True)]
            outwards += [id in index.within(query).ids for id, query in zip(outs, inside, strict=True)]
            pairs = {frozenset(pair[:2]) for pair in index.pairs()}
            paired += [frozenset(pair) in pairs for pair in zip(ins, outs, strict=True)]
        assert kept(inwards) and kept(outwards) and kept(paired)

    def test_later_inserts_join_a_ball_and_a_rebuild_carves_anew(self, make_index, points):
        index, family = self.make(make_index, points[:1200])
        index.insert_many(points[1200:1500])
        index.insert_many(points[1500:] + 100)
        index.delete_many(range(0, 2400, 3))
        index.compact()
        assert np.array_equal(family_of(index).balls.centres, family.balls.centres)
        assert index.check() == []
        index.rebuild()
        assert family_of(index).parameters["balls"] == 8

    def test_it_claims_nothing_for_a_ball_that_it_does_not_ask(self, make_index, points):
        _, family = self.make(make_index, points)
        query = family.balls.centres[:, 0] + (family.balls.radii[0] + 2 * self.space.r) / np.sqrt(self.space.dim)
        distances = self.space.r * np.array([1, 1.5, 2.5])
        chances = family.table_success_of(family.metric.query(query), distances, False)
        assert (chances > 0).tolist() == [True, True, False]
        assert (family.success(distances) > 0).tolist() == [True, False, False]

    def test_equal_points_make_a_ball_of_no_size(self, make_index):
        index, family = self.make(make_index, np.ones((1000, self.space.dim)))
        assert family.balls.radii.tolist() == [0]
        assert len(index.within(np.ones(self.space.dim))) == 1000

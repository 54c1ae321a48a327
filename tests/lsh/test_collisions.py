"""Each family against the probabilities that it states. A table is an independent trial."""

import math

import numpy as np
import pytest

from lshstore.lsh.families import polytope_curves
from lshstore.lsh.families.cross_polytope import CrossPolytope
from lshstore.lsh.families.p_stable import PStable
from tests.lsh.sampling import tolerance
from tools.bench.theory.instances import CASES, SPACES, Space, share_met

TABLES = 8000


def simulation_error(family, p):
    return tolerance(p, polytope_curves.TRIALS) if "curve" in family.arrays else 0


@pytest.mark.parametrize(("metric", "name"), CASES)
def test_one_hash_collides_as_often_as_stated(metric, name, rng):
    space = SPACES[metric]
    family = space.design(name).draw(rng, TABLES, 1)
    for distance in space.r * np.array([0, 0.25, 1, 2, 4]):
        met, p = share_met(family, *space.pair(rng, distance)), float(family.collision(distance))
        assert met == pytest.approx(p, abs=tolerance(p, TABLES) + simulation_error(family, p))
        assert family.least_collision(distance) <= p


@pytest.mark.parametrize(("metric", "name"), CASES)
def test_a_key_and_its_adjacent_ones_meet_a_point_as_often_as_stated(metric, name, rng):
    space = SPACES[metric]
    family = space.design(name).draw(rng, TABLES, 3)
    for distance in space.r * np.array([1, 3]):
        query, point = space.pair(rng, distance)
        p = float(family.collision(distance)) ** 3
        allowance = tolerance(p, TABLES) + simulation_error(family, p)
        assert share_met(family, query, point) == pytest.approx(p, abs=allowance)
        if family.multi_probe:
            met = share_met(family, query, point, adjacent=True)
            stated = float(family.table_success(distance, adjacent=True))
            own = family.table_success_of(family.metric.query(query), np.array([distance]), True)[0]
            assert stated - 1e-12 <= own <= met + tolerance(met, TABLES)
            assert own > family.table_success(distance)
            if "curve" not in family.arrays:  # a formula is no mere bound, but for a bit that is drawn twice
                assert met == pytest.approx(stated, abs=tolerance(stated, TABLES) + 3 / 200)


@pytest.mark.parametrize(("metric", "name"), CASES)
def test_the_promised_probability_starts_at_one_and_falls(metric, name):
    design = SPACES[metric].design(name)
    p = design.least_collision(np.linspace(0, 12 * SPACES[metric].r, 2000))
    assert p[0] == 1 and p[-1] >= 0 and (np.diff(p) <= 0).all()


def normal_collision(t):
    return math.erf(t / math.sqrt(2)) - 2 / (math.sqrt(2 * math.pi) * t) * -math.expm1(-t * t / 2)


def cauchy_collision(t):
    return 2 * math.atan(t) / math.pi - math.log1p(t * t) / (math.pi * t)


@pytest.mark.parametrize(("metric", "formula"), [("euclidean", normal_collision), ("manhattan", cauchy_collision)])
def test_the_p_stable_integral_matches_its_closed_forms(metric, formula):
    family = PStable(SPACES[metric].design("p-stable").metric, {"width": 4.0})
    distances = np.geomspace(0.01, 1000, 40)
    assert family.collision(distances) == pytest.approx([formula(4 / x) for x in distances], rel=1e-3)


def test_the_simulation_of_one_axis_is_a_hyperplane():
    curve = polytope_curves.curves(64)[1]
    for angle, estimate, least, with_second in curve.T[:-1]:
        exact = 1 - angle / math.pi
        assert estimate == pytest.approx(exact, abs=tolerance(exact, polytope_curves.TRIALS))
        assert least <= exact and with_second > 0.999


@pytest.mark.parametrize(("dim", "distance"), [(2, 0.2), (64, 1e-4), (129, 0.2), (300, 1e-3)])
def test_the_fast_rotation_serves_as_a_random_one_even_for_sparse_points(dim, distance, rng):
    space = Space("cosine", dim, 0.1)
    designs = CrossPolytope.designs(space.design("cross-polytope").metric, space.r, 2, None)
    query, point = np.zeros((2, dim))
    query[-1], point[-1], point[0] = 1, 1 - distance, math.sqrt(1 - (1 - distance) ** 2)
    for design in (designs[2], designs[-1]):
        p = float(design.collision(np.array(distance)))
        met = share_met(design.draw(rng, TABLES // 2, 1), query, point)
        assert met == pytest.approx(p, abs=tolerance(p, TABLES // 2) + simulation_error(design, p))


@pytest.mark.parametrize("offset", [0, 1, 10, 1e5])
def test_a_lifted_hash_keeps_its_bound_wherever_the_centre_is(offset, rng):
    space = SPACES["euclidean"]
    half = space.moved(rng, np.zeros((1, space.dim)), space.r / 2)[0]
    designs = CrossPolytope.lifted(space.design("p-stable").metric, space.r, np.full(space.dim, float(offset)), 2.0)
    for design in designs[::7]:
        least = float(design.least_collision(np.array(space.r)))
        assert share_met(design.draw(rng, TABLES, 1), half, -half) >= least - tolerance(least, TABLES)

"""`clusters` on crowds of nearly equal points."""

import numpy as np
import pytest

from lshstore.engine import crowds, joins
from lshstore.flat import index as flat
from lshstore.ivf import index as ivf
from lshstore.lsh import index as lsh
from tests import brute
from tests.engine.test_joins import components

pytestmark = pytest.mark.filterwarnings("ignore:The tables promise nothing")


@pytest.fixture(autouse=True)
def never_cheap(monkeypatch):
    monkeypatch.setattr(joins, "_CHEAP_NS", -1)


@pytest.fixture
def met(monkeypatch):
    """A list of how many points each search has met, and each leader's wider one."""
    counts, join_buckets = [], lsh.join_buckets

    def counted(found, count):
        counts.append(count(found))
        return found

    monkeypatch.setattr(lsh, "join_buckets", lambda *given: counted(join_buckets(*given), lambda found: found[1]))
    for owner, name in ((flat.FlatIndex, "scan"), (flat.FlatIndex, "measure"), (ivf.IvfIndex, "exact")):
        search = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, f=search: counted(f(*a), lambda hits: hits.stats.distances))
    return counts


@pytest.mark.parametrize("planned", [False, True])
@pytest.mark.parametrize("metric", brute.WITH_RADIUS)
def test_a_crowd_costs_work_linear_in_its_size(make_index, rng, small, met, metric, planned):
    (options, r), size = brute.METRICS[metric], 1500
    index = make_index(metric, **options, **{"r": 2 * r} if planned else {})
    index.insert_many(brute.points_for(metric, rng, size, copies=size))
    met.clear()
    assert len(index.clusters(2 * r)[0]) > 0.99 * size
    assert 0 < sum(met) < 150 * size  # every pair would be 750 for each point


@pytest.mark.parametrize("options", [{}, {"r": 1, "delta": 1e-9}])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("call", [0, 10**9], ids=["outsiders are measured", "followers are released"])
def test_followers_connect_what_their_leaders_cannot_reach(make_index, rng, monkeypatch, metric, options, call):
    settle = crowds.Groups.settle
    monkeypatch.setattr(crowds, "_CALL", 0)
    monkeypatch.setattr(crowds.Groups, "settle", lambda self: setattr(crowds, "_CALL", call) or settle(self))
    centres = np.cumsum(rng.uniform(1.2, 2.4, 12))[:, None] * [1, 0]  # some touch only at their edges
    points = np.r_[centres[rng.integers(12, size=600)] + rng.uniform(-0.4, 0.4, (600, 2)), rng.uniform(-2, 22, (90, 2))]
    points, r = np.c_[points, np.full(690, 100)].astype(np.float32), 1 if metric == "euclidean" else 5e-5
    (index := make_index(metric, **options and options | {"r": r})).insert_many(points)
    assert sorted(map(sorted, index.clusters(r))) == components(brute.pairs_within(metric, points, r), 690)

"""Any sequence of calls leaves an index that agrees with a dict, searched by brute force."""

import itertools

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import lshstore
from tests import brute

seeds = st.integers(0, 2**16)
sizes = st.sampled_from([1, 2, 9, 40, 150])
outside = precondition(lambda self: not self.blocks)


class Undo(Exception):
    pass


class Machine(RuleBasedStateMachine):
    def __init__(self, path, metric, options):
        super().__init__()
        self.metric, self.radius = metric, brute.METRICS[metric][1]
        self.index = lshstore.create(path, metric, seed=0, sync=False, filterable=["tag"], **options)
        self.pool = brute.points_for(metric, np.random.default_rng(0), 400, copies=8)
        self.model = {}  # id: (place in the pool, payload)
        self.handed_out = set()
        self.blocks = []  # the open transactions, each with the state before it

    def teardown(self):
        while self.blocks:
            self.end(True)
        with self.index:
            assert self.index.check() == []

    def draw(self, seed, count):
        """Places in the pool, payloads, and ids of which some are taken."""
        rng = np.random.default_rng(seed)
        payloads = [{"tag": tag, "text": "x" * (700 * (tag == 0))} for tag in rng.integers(4, size=count).tolist()]
        ids = [n if n % 2 else f"id {n}" for n in rng.choice(300, count, replace=False).tolist()]
        return rng.integers(400, size=count).tolist(), payloads, ids

    @initialize(count=sizes)
    def start(self, count):
        self.insert_fresh(0, count)

    @rule(seed=seeds, count=sizes)
    def insert_fresh(self, seed, count):
        places, payloads, _ = self.draw(seed, count)
        ids = self.index.insert_many([self.pool[place] for place in places], payloads=payloads)
        assert not set(ids) & (self.handed_out | set(self.model))
        self.handed_out |= set(ids)
        self.model.update(zip(ids, zip(places, payloads, strict=True), strict=True))

    @rule(seed=seeds, count=sizes, replace=st.booleans())
    def insert_named(self, seed, count, replace):
        places, payloads, ids = self.draw(seed, count)
        points = [self.pool[place] for place in places]
        if replace or self.model.keys().isdisjoint(ids):
            self.index.insert_many(points, ids, payloads, replace=replace)
            self.model.update(zip(ids, zip(places, payloads, strict=True), strict=True))
        else:
            with pytest.raises(lshstore.DuplicateIdError):
                self.index.insert_many(points, ids, payloads)

    @rule(seed=seeds, count=sizes)
    def fail_after_replacing(self, seed, count):
        places, payloads, ids = self.draw(seed, count)
        with pytest.raises(lshstore.InvalidInputError):
            self.index.insert_many([self.pool[place] for place in places], ids, [*payloads[1:], Undo], replace=True)

    def some_ids(self, seed, count):
        ids = list(self.model)
        return [ids[i] for i in np.random.default_rng(seed).permutation(len(ids))[:count]]

    @rule(seed=seeds, count=sizes)
    def delete(self, seed, count):
        self.index.delete_many(ids := self.some_ids(seed, count))
        for id in ids:
            del self.model[id]

    @rule(seed=seeds)
    def set_payload(self, seed):
        for id, payload in zip(self.some_ids(seed, 3), self.draw(seed, 3)[1], strict=False):
            self.index.set_payload(id, payload)
            self.model[id] = self.model[id][0], payload

    @precondition(lambda self: len(self.blocks) < 2)
    @rule()
    def begin(self):
        (block := self.index.transaction()).__enter__()
        self.blocks.append((block, dict(self.model), set(self.handed_out)))

    @precondition(lambda self: self.blocks)
    @rule(commit=st.booleans())
    def end(self, commit):
        block, *before = self.blocks.pop()
        assert not block.__exit__(*((None, None, None) if commit else (Undo, Undo(), None)))
        if not commit:
            self.model, self.handed_out = before

    @outside
    @rule(compact=st.booleans())
    def reopen(self, compact):
        self.index.close()
        if compact:
            lshstore.compact(self.index.path)
        self.index = lshstore.open(self.index.path, sync=False)

    @outside
    @rule()
    def compact(self):
        self.index.compact()

    @outside
    @rule(seed=seeds, filterable=st.sampled_from([[], ["tag"]]))
    def rebuild(self, seed, filterable):
        self.index.rebuild(seed=seed, filterable=filterable)

    @invariant()
    def agrees_with_the_model(self):
        index, model = self.index, self.model
        assert len(index) == len(model) and set(index) == set(model)
        assert [item.payload for item in index.get_many(model)] == [payload for _, payload in model.values()]
        query, points = self.pool[len(model) % 400], [self.pool[place] for place, _ in model.values()]
        truth = dict(zip(model, brute.distances(self.metric, query, points).tolist(), strict=True))
        assert {hit.id for hit in index.within(query, self.radius)} == {id for id in model if truth[id] <= self.radius}
        assert np.allclose(index.query(query, 10**6, exact=True).distances, sorted(truth.values()))
        tagged = {id for id, (_, payload) in model.items() if payload["tag"] != 1}
        for where, allowed in ((None, set(model)), ({"tag": {"$ne": 1}}, tagged)):
            hits = index.query(query, 5, where=where)
            assert len(set(hits.ids) & allowed) == len(hits) == min(5, len(allowed))
            assert np.allclose(hits.distances, [truth[id] for id in hits.ids])


@pytest.mark.parametrize(
    ("metric", "options"),
    [
        ("hamming", {"r": 3, "delta": 1e-9, "expected_size": 200}),
        ("jaccard", {"r": 0.35, "delta": 1e-9, "expected_size": 200}),
        ("euclidean", {}),
    ],
    ids=["bit-sampling", "minhash", "adaptive"],
)
def test_an_index_agrees_with_a_dict(tmp_path, small, metric, options):
    paths = (tmp_path / str(number) for number in itertools.count())
    run_state_machine_as_test(
        lambda: Machine(next(paths), metric, options),
        settings=settings(
            max_examples=10,
            stateful_step_count=25,
            derandomize=True,
            database=None,
            phases=[Phase.generate],  # shrinking would take minutes
            deadline=None,
            suppress_health_check=list(HealthCheck),
        ),
    )

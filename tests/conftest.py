import itertools

import numpy as np
import pytest

import lshstore


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def make_index(tmp_path):
    """`create` in a fresh folder, seeded. Every index that is still there when the test ends must pass `check`."""
    made, numbers = [], itertools.count()

    def make(metric, dim=None, **options):
        path = tmp_path / f"{next(numbers)}.lsh"
        made.append(lshstore.create(path, metric, dim, **{"seed": 0, "sync": False, **options}))
        return made[-1]

    yield make
    for index in made:
        index.close()
        if index.path.exists():
            with lshstore.open(index.path, readonly=True) as reopened:
                assert reopened.check() == []

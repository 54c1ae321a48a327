import importlib
import itertools
import sys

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


@pytest.fixture
def small(monkeypatch):
    """An index gets tables from 64 points on, so that small tests reach them."""
    for name in ("engine.write", "engine.joins", "ivf.build"):  # one that loaded later would keep the small value
        importlib.import_module(f"lshstore.{name}")
    usual = sys.modules["lshstore.flat.index"].SMALL
    for name, module in list(sys.modules.items()):
        if name.startswith("lshstore.") and vars(module).get("SMALL") == usual:
            monkeypatch.setattr(module, "SMALL", 64)

import pytest

import lshstore
from tests.durability.support import filled, points


@pytest.fixture(scope="session", autouse=True)
def _warm_kernels(tmp_path_factory):
    """Load them once, or each forked child would."""
    with filled(tmp_path_factory.mktemp("warm") / "index") as index, pytest.MonkeyPatch.context() as patch:
        patch.setattr("lshstore.storage.btree.audit.CHECKED_WHOLE", 0)
        index.compact()
        with index.transaction():
            index.delete(index.insert(points(1)[0], "name"))
            index.query(points(1)[0], where={"group": 1})
        index.insert_many(points(400))
        index.within(index.get(0).point), index.query(points(1)[0]), list(index.pairs()), index.check()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "index.lsh"


@pytest.fixture
def index(path):
    """300 points, with ids from 0. It must be sound when the test ends."""
    with filled(path) as made:
        yield made
    if path.exists():
        with lshstore.open(path, readonly=True) as reopened:
            assert reopened.check() == []

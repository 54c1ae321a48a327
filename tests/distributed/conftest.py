import itertools

import pytest

import lshstore.distributed
from tests.distributed.clusters import running

_numbers = itertools.count()


@pytest.fixture(scope="package")
def client(tmp_path_factory):
    with running(tmp_path_factory.mktemp("worker"), tmp_path_factory.mktemp("worker")) as client:
        yield client


@pytest.fixture
def path():
    return f"{next(_numbers)}.lsh"


@pytest.fixture
def make_sharded(client):
    """`create` in three shards on two workers, seeded. Every index must pass `check` when the test ends."""
    made = []

    def make(metric, dim=None, **options):
        options = {"shards": 3, "seed": 0, "sync": False, **options}
        made.append(lshstore.distributed.create(client, f"{next(_numbers)}.lsh", metric, dim, **options))
        return made[-1]

    yield make
    for index in made:
        with index:
            assert index.check() == []

"""Threads that race to set up a search must not free what another's kernel is reading."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import lshstore
from lshstore.common.registry import ADAPTIVE, METRICS
from tools.kernels.workload import FEW, MANY, NEEDED, RADII, points_for
from tools.newest_python import PYTHON as NEWEST

# name: (metric, points, options). Every metric and family, and each with tables unless it says otherwise.
KINDS = {"euclidean-scanning": ("euclidean", FEW, {})}
for metric, families in METRICS.items():
    for family in families:
        radius = {} if family == ADAPTIVE else {"r": RADII[metric], "expected_size": 1000}
        size = MANY if family == ADAPTIVE or metric == "edit" else 1100
        KINDS[f"{metric}-{family}"] = metric, size, {"family": family, **radius, **NEEDED.get(metric, {})}


def first_use(python, names, folder):
    for name in names:
        metric, count, options = KINDS[name]
        points = points_for(metric, count)
        with lshstore.create(folder / f"{name}.lsh", metric, seed=0, sync=False, filterable=["n"], **options) as index:
            index.insert_many(points, payloads=[{"n": row % 7, "other": row % 2} for row in range(count)])
        queries = points[:24] if isinstance(points, list) else [row.tolist() for row in points[:24]]
        queries = list(map(bytes, queries)) if metric == "hamming" else queries
        (folder / f"{name}.queries").write_bytes(pickle.dumps((queries, RADII.get(metric))))
    # glibc then overwrites memory as it is freed, so that reading it shows.
    environment = os.environ | {"MALLOC_PERTURB_": "165", "PYTHONPATH": str(Path(lshstore.__file__).parents[1])}
    command = [python, "-P", Path(__file__).with_name("first_use.py"), folder]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert done.stdout.splitlines() == [f"{name} ok" for name in sorted(names, key="{}.lsh".format)], done.stderr


def test_first_use_from_many_threads(tmp_path):
    first_use(sys.executable, KINDS, tmp_path)


@pytest.mark.skipif(not NEWEST.exists(), reason="`make test` has set up no newer Python")
def test_first_use_from_many_threads_on_the_newest_python(tmp_path):
    """Only one of each kind of index, since that Python has to compile for itself."""
    first_use(NEWEST, ["euclidean-scanning", "cosine-adaptive", "jaccard-minhash"], tmp_path)

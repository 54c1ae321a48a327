"""Child processes, and small indexes whose contents are known."""

import multiprocessing
import os
import resource
import signal
from contextlib import contextmanager

import numpy as np

import lshstore
from lshstore.common import progress
from tools.durability.children import PATIENCE, Child

DIM = 8
HASHED = {"metric": "euclidean", "dim": DIM, "r": 1.0, "tables": 4, "hashes": 4, "seed": 0, "filterable": ["group"]}


def points(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, DIM)).astype(np.float32)


def filled(path, count=300, **options):
    index = lshstore.create(path, **HASHED | {"sync": False} | options)
    index.insert_many(points(count), payloads=[{"group": i % 5} for i in range(count)])
    return index


def data_file(path):
    return path / "data.mdb"


@contextmanager
def limited(kind, amount):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (amount, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


class Gate:
    """One process says when another may go on."""

    def __init__(self):
        self._event = multiprocessing.get_context("fork").Semaphore(0)

    def open(self):
        self._event.release()

    def wait(self):
        assert self._event.acquire(timeout=PATIENCE)

    def is_open(self):
        return self._event.acquire(False)


def during(stage, job, intruder):
    """Run `job`, with a call of `intruder` when it first reports `stage`."""
    results = []
    with progress.listening(lambda name, *_: name == stage and not results and results.append(intruder())):
        job()
    return results[0]


def dies_at(owner, name, call, work):
    """Run `work` in a child that is killed just before its `call`-th use of a function. False if it never got there."""

    def doomed():
        plain, calls = getattr(owner, name), iter(range(call))

        def counted(*arguments, **options):
            if next(calls, None) is None:
                os.kill(os.getpid(), signal.SIGKILL)
            return plain(*arguments, **options)

        setattr(owner, name, counted)
        work()

    try:
        Child(doomed).result()
    except AssertionError as error:
        if "SIGKILL" not in str(error):
            raise
        return True
    return False

"""Child processes, and small indexes whose contents are known."""

import faulthandler
import multiprocessing
import os
import pickle
import resource
import signal
import traceback
from contextlib import contextmanager

import numpy as np

import lshstore
from lshstore.common import progress

DIM = 8
HASHED = {"metric": "euclidean", "dim": DIM, "r": 1.0, "tables": 4, "hashes": 4, "seed": 0, "filterable": ["group"]}
PATIENCE = 240  # seconds after which a wait counts as a hang; it allows for compiling


def points(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, DIM)).astype(np.float32)


def filled(path, count=300, **options):
    index = lshstore.create(path, **HASHED | {"sync": False} | options)
    index.insert_many(points(count), payloads=[{"group": i % 5} for i in range(count)])
    return index


def contents(index):
    return {item.id: (np.asarray(item.point).tobytes(), item.payload) for item in index.get_many(list(index))}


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


class Child:
    """`work(*arguments)` in a forked process, which starts with this one's kernels."""

    def __init__(self, work, *arguments):
        reading, writing = os.pipe()
        self.pid = os.fork()
        if not self.pid:
            try:
                faulthandler.enable(2)
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(PATIENCE)
                try:
                    outcome = True, work(*arguments)
                except BaseException:
                    outcome = False, traceback.format_exc()
                with open(writing, "wb") as pipe:
                    pickle.dump(outcome, pipe)
            finally:
                os._exit(0)
        os.close(writing)
        self._reading = reading

    def result(self):
        with open(self._reading, "rb") as pipe:
            said = pipe.read()
        status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        assert status >= 0, f"the child died of {signal.Signals(-status).name}"
        ended_well, value = pickle.loads(said)
        assert ended_well, value
        return value

    def kill(self):
        os.kill(self.pid, signal.SIGKILL)
        os.waitpid(self.pid, 0)
        os.close(self._reading)


def in_child(work, *arguments):
    return Child(work, *arguments).result()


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

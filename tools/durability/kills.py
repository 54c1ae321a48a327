"""Kill a writer with SIGKILL in the middle of its work, again and again, and verify the index after each.

    python -m tools.crash [--rounds 1000] [--seed 0]

A round's writer is forked from this process, so that its kernels are loaded. It acknowledges each write through a
pipe. The seed fixes the writes and the delays, but not what the scheduler makes of them.
"""

import argparse
import os
import shutil
import signal
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import lshstore
from lshstore.common.packed import Array
from lshstore.common.payloads import Id
from lshstore.engine import build

ACTIONS = ("insert", "replace", "delete", "split", "transaction", "rebuild", "compact", "build")
# (options, the number of points to stay near). The adaptive family begins to make cells at 4,096.
KINDS: dict[str, tuple[dict[str, Any], int]] = {
    "hashed": ({"metric": "euclidean", "r": 1.0, "tables": 6, "hashes": 4}, 1500),
    "adaptive": ({"metric": "euclidean"}, 4600),
}
_DIM = 12
_COMMON: dict[str, Any] = {"dim": _DIM, "seed": 0, "filterable": ["group"]}

Model = dict[Id, tuple[bytes, dict[str, Any]]]  # what the index should hold: each id's point and payload


class Step(NamedTuple):
    """One atomic write."""

    action: str
    removed: list[Id]
    stored: Model

    def after(self, model: Model) -> Model:
        gone = set(self.removed)
        return {id: item for id, item in model.items() if id not in gone} | self.stored


def _batch(items: Model) -> tuple[Array, list[Id], list[Any]]:
    points = np.frombuffer(b"".join(point for point, _ in items.values()), np.float32).reshape(-1, _DIM)
    return points, list(items), [payload for _, payload in items.values()]


def _perform(index: lshstore.Index, step: Step) -> None:
    if step.action == "rebuild":
        index.rebuild()
    elif step.action == "compact":
        index.compact()
    elif step.action == "delete":
        index.delete_many(step.removed)
    elif step.action == "transaction":
        with index.transaction():
            index.delete_many(step.removed)
            for point, id, payload in zip(*_batch(step.stored), strict=True):
                index.insert(point, id, payload)
    else:
        index.insert_many(*_batch(step.stored), replace=step.action == "replace")


def _contents(path: Path) -> Model:
    with lshstore.open(path, readonly=True) as index:
        if problems := index.check():
            raise AssertionError(f"`check` finds: {problems}")
        return {item.id: (item.point.tobytes(), item.payload) for item in index.get_many(list(index))}


def _killed(work: Callable[[], Iterator[None]], steps: int, delay: float) -> int:
    """Run `work` in a child, and kill it `delay` seconds after it has yielded `steps` times. Returns its yields."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            for _ in work():
                os.write(writing, b".")
            time.sleep(60)
        except BaseException:
            traceback.print_exc()
            os.write(writing, b"!")
        finally:
            os._exit(1)
    os.close(writing)
    with open(reading, "rb") as pipe:
        try:
            said = pipe.read(steps)
            time.sleep(delay)
        finally:
            os.kill(child, signal.SIGKILL)
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        said += pipe.read()
    if b"!" in said or status != -signal.SIGKILL:
        raise AssertionError(f"The writer failed by itself, with status {status}.")
    return len(said)


class Trial:
    """One index that lives through many rounds, so that each writer inherits what the killed ones left."""

    def __init__(self, folder: Path, kind: str, seed: int) -> None:
        options, self._size = KINDS[kind]
        self._options = options | _COMMON
        self._rng, self._serial = np.random.default_rng(seed), 0
        self.path, self._built = folder / f"{kind}.lsh", folder / f"{kind}-built.lsh"
        self._seconds: dict[str, float] = {}
        self.model = self._items(self._fresh(self._size))
        with lshstore.create(self.path, **self._options) as index:
            index.insert_many(*_batch(self.model))
            for action in 2 * ACTIONS:  # the first pass loads the kernels, and the second is timed
                step, start = self._step(action, self.model), time.perf_counter()
                self._build() if action == "build" else _perform(index, step)
                self._seconds[action] = time.perf_counter() - start
                self.model = step.after(self.model)
                shutil.rmtree(self._built, ignore_errors=True)
        self._expect(self.path, self.model)

    def _fresh(self, count: int) -> list[Id]:
        self._serial += count
        return [n if n % 3 else f"id {n}" for n in range(self._serial - count, self._serial)]

    def _items(self, ids: list[Id], crowded: bool = False) -> Model:
        rng = self._rng
        points = rng.normal(size=(len(ids), _DIM)) * (0.05 if crowded else 3) + rng.normal(size=_DIM)
        lengths = rng.choice([0, 30, 5000], len(ids), p=[0.5, 0.48, 0.02]).tolist()
        return {
            id: (point.tobytes(), {"group": int(rng.integers(9)), "text": "x" * length})
            for id, point, length in zip(ids, points.astype(np.float32), lengths, strict=True)
        }

    def _step(self, action: str, model: Model) -> Step:
        ids = list(model)
        some = [ids[i] for i in self._rng.permutation(len(ids))]
        if action == "delete":
            return Step(action, some[: max(20, len(ids) - self._size)], {})
        if action == "replace":
            return Step(action, [], self._items(some[:60]))
        if action == "transaction":
            return Step(action, some[:10], self._items(self._fresh(10)))
        count = {"insert": 60, "split": 400}.get(action, 0)  # a crowd splits a cell, and any 400 split slots
        return Step(action, [], self._items(self._fresh(count), crowded=action == "split"))

    def _build(self) -> None:
        points, ids, payloads = _batch(self.model)
        batches = ((points[i : i + 1000], ids[i : i + 1000], payloads[i : i + 1000]) for i in range(0, len(ids), 1000))
        build.build(self._built, batches=batches, **self._options)

    def _expect(self, path: Path, *models: Model) -> Model:
        if (found := _contents(path)) not in models:
            wrong = [id for id in found.keys() | models[0].keys() if found.get(id) != models[0].get(id)]
            raise AssertionError(f"{len(wrong)} points are not as they were acknowledged, such as {wrong[0]!r}.")
        return found

    def round(self, action: str) -> str:
        """Kill a writer during `action`, and verify the index. Returns how far it had come."""
        delay = self._rng.uniform(0, 1.3) * self._seconds[action]
        return self._kill_build(delay) if action == "build" else self._kill_writes(action, delay)

    def _kill_build(self, delay: float) -> str:
        def work() -> Iterator[None]:
            yield
            self._build()
            yield

        acknowledged = _killed(work, 1, delay) == 2
        try:
            self._expect(self._built, self.model)
        except lshstore.IndexNotFoundError:
            if acknowledged:
                raise
            return "undone"  # what it left stays, for the next build to deal with
        shutil.rmtree(self._built)
        return "acknowledged" if acknowledged else "done"

    def _kill_writes(self, action: str, delay: float) -> str:
        steps, models = list[Step](), [self.model]
        for name in (self._rng.choice(ACTIONS[:3]), action, "replace", "delete"):
            steps.append(self._step(str(name), models[-1]))
            models.append(steps[-1].after(models[-1]))
        sync, watched = self._rng.random(2) < 0.5

        def work() -> Iterator[None]:
            with lshstore.open(self.path, sync=bool(sync)) as index:
                for step in steps:
                    _perform(index, step)
                    yield

        with ExitStack() as stack:
            # While another process has it open, LMDB cannot reset its locks, and has to recover them.
            watcher = stack.enter_context(lshstore.open(self.path)) if watched and action != "compact" else None
            done = _killed(work, 1, delay)
            if watcher is not None:
                watcher.delete_many([])
            self.model = self._expect(self.path, *models[done : done + 2])
        return "acknowledged" if done > 1 else "undone" if self.model == models[1] else "done"


def run(folder: Path, kind: str, rounds: int, seed: int) -> Counter[tuple[str, str]]:
    """How many rounds ended in each (action, outcome). Raises AssertionError at the first broken promise."""
    outcomes: Counter[tuple[str, str]] = Counter()
    # So that an index this small is rebuilt in several commits, as a large one is.
    with mock.patch("lshstore.storage.write_set._PIECE_BYTES", 20_000):
        trial = Trial(folder, kind, seed)
        for number in range(rounds):
            action = ACTIONS[number % len(ACTIONS)]
            try:
                outcomes[action, trial.round(action)] += 1
            except Exception as error:
                error.add_note(f"In round {number} ({action}) of the {kind} index, with seed {seed}.")
                raise
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    outcomes: Counter[tuple[str, str]] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for i, kind in enumerate(KINDS):
            outcomes += run(Path(folder), kind, (options.rounds + i) // len(KINDS), options.seed)
            print(f"The {kind} index is sound.", flush=True)
    print(f"{'action':12}{'killed inside it':>18}{'killed after it':>18}")
    for action in ACTIONS:
        inside = outcomes[action, "undone"] + outcomes[action, "done"]
        print(f"{action:12}{inside:18}{outcomes[action, 'acknowledged']:18}")
    print(f"{outcomes.total():,} rounds: no acknowledged write lost, no batch half there, every check clean.")


if __name__ == "__main__":
    main()

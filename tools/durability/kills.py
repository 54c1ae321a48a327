"""Kill a writer in the middle of its work, again and again, and verify the index after each.

The seed fixes the writes and the delays, but not the instruction at which the system's timer strikes.
"""

import mmap
import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import count, cycle
from pathlib import Path

import numpy as np

import lshstore
from tools.durability import model
from tools.durability.children import SignalError, die_after, in_child
from tools.durability.model import Model, Tally, Write

ACTIONS = ("insert", "replace", "delete", "split", "transaction", "spill", "rebuild", "compact", "build")
_ADAPTIVE_SHARE = 40  # one kill in this many, since each takes twenty times as long
_TICK = 0.004  # seconds. A timer on CPU time strikes only at the system's next tick.


def _killed(prepare: Callable[[], list[Callable[[], None]]], delay: float) -> tuple[int, bool]:
    """Run steps in a child that dies `delay` into them. Returns how many had returned, and whether one had not."""
    with mmap.mmap(-1, 1) as done:

        def work() -> None:
            steps = prepare()
            die_after(delay)
            for step in steps:
                step()
                done[0] += 1
            done[0] |= 0x80

        try:
            in_child(work)
        except SignalError as error:
            if "SIGPROF" not in str(error):
                raise
        return done[0] & 0x7F, not done[0] & 0x80


class Trial:
    """One index that lives through many rounds, so that each writer inherits what the killed ones left."""

    def __init__(self, folder: Path, kind: str, seed: int) -> None:
        self._options, size = model.KINDS[kind]
        self._rng, self._writes = np.random.default_rng(seed), model.Writes(seed, size)
        self.path, self._built = folder / f"{kind}.lsh", folder / f"{kind}-built.lsh"
        self._seconds: dict[str, float] = {}
        self.model = self._writes.new_items(size)
        with lshstore.create(self.path, **self._options, sync=False) as index:
            index.insert_many(*model.batch(self.model))
            for action in 2 * ACTIONS:  # the first pass loads the kernels, and the second is timed
                write, start = self._writes.next(action, self.model), time.process_time()
                self._build() if action == "build" else write.perform(index)
                self._seconds[action] = time.process_time() - start
                self.model = write.after(self.model)
                shutil.rmtree(self._built, ignore_errors=True)
        self._expect(self.path, self.model)

    def _build(self) -> None:
        model.build_from(self._built, self.model, self._options)

    def _expect(self, path: Path, *models: Model) -> Model:
        with lshstore.open(path, readonly=True) as index:
            found = model.checked_contents(index)
        if found not in models:
            wrong = [id for id in found.keys() | models[0].keys() if found.get(id) != models[0].get(id)]
            raise AssertionError(f"{len(wrong)} points are not as they were acknowledged, such as {wrong[0]!r}.")
        return found

    def round(self, action: str) -> str | None:
        """Kill a writer, and verify the index. Returns the action that it died in, if it had not finished."""
        # A forked child is slower than its parent, since it must copy each page of memory that it writes.
        delay = self._rng.uniform(0, 1.5 * self._seconds[action] + _TICK)
        return self._kill_build(delay) if action == "build" else self._kill_writes(action, delay)

    def _kill_build(self, delay: float) -> str | None:
        done, inside = _killed(lambda: [self._build], delay)
        try:
            self._expect(self._built, self.model)
            shutil.rmtree(self._built)
        except lshstore.IndexNotFoundError:  # what it left stays, for the next build to deal with
            if done:
                raise
        return "build" if inside and not done else None

    def _kill_writes(self, action: str, delay: float) -> str | None:
        writes, models = list[Write](), [self.model]
        for name in (action, action, "replace", "delete"):
            writes.append(self._writes.next(name, models[-1]))
            models.append(writes[-1].after(models[-1]))
        sync, watched = (self._rng.random(2) < 0.5).tolist()

        def prepare() -> list[Callable[[], None]]:
            index = lshstore.open(self.path, sync=sync)
            return [partial(write.perform, index) for write in writes]

        with ExitStack() as stack:
            # While another process has it open, LMDB cannot reset its locks, and has to recover them.
            watcher = stack.enter_context(lshstore.open(self.path)) if watched else None
            done, inside = _killed(prepare, delay)
            if watcher is not None:
                watcher.delete_many([])
            self.model = self._expect(self.path, *models[done : done + 2])
        return writes[done].action if inside and done < len(writes) else None


def run(folder: Path, trials: int, seed: int) -> Tally:
    """Only a kill inside a write counts. An index is given up at its first failure."""
    tally, adaptive = Tally(), -(-trials // _ADAPTIVE_SHARE)
    with model.small_pieces():
        for kind, total in (("hashed", trials - adaptive), ("adaptive", trials)):
            trial = Trial(folder, kind, seed)
            for number, action in zip(count(), cycle(ACTIONS)):
                if tally.outcomes.total() >= total:
                    break
                try:
                    if died_in := trial.round(action):
                        tally.outcomes[f"{kind} index, {died_in}"] += 1
                except (AssertionError, lshstore.LSHStoreError) as error:
                    tally.failures.append(f"{kind} index, round {number} ({action}): {error}")
                    break
    return tally

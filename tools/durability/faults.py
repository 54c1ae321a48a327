"""Fail the first, second, ... write, sync, rename or allocation of a real run, as a bad or a full disk would."""

from collections import Counter
from pathlib import Path
from random import Random

import lshstore
from lshstore.storage.system.failures import UNSYNCED
from tools.durability import model, power_cuts, scenarios, strace
from tools.durability.children import in_child
from tools.durability.disk import Disk
from tools.durability.model import Tally
from tools.durability.scenarios import SCENARIOS, Script
from tools.durability.strace import Call, Fault

_FAILING = (*strace.WRITES, *strace.COPIES, *strace.SYNCS, *strace.RENAMES, *strace.RESIZES, *strace.MKDIRS)


def faults_of(calls: list[Call]) -> list[Fault]:
    counts, found = Counter[tuple[int, str]](), list[Fault]()
    for call in calls:
        counts[call.thread, call.name] += 1
        if call.name in _FAILING or (call.name == "openat" and "O_CREAT" in call.arguments[2]):
            found += [Fault(call.name, counts[call.thread, call.name], error) for error in ("EIO", "ENOSPC")]
    return list(dict.fromkeys(found))


def endure(script: Script, fault: Fault) -> str | None:
    """Run the script with the fault. Returns how that ended, or None if the run never came to that call."""
    script.reset()
    replayed, recorder = Disk(script.root), strace.Recorder(fault)
    try:
        for step in script.steps:
            try:
                step.run()
            except lshstore.StorageError as error:
                recorder.stop()
                found = scenarios.observe(script.root)
                if UNSYNCED in str(error):
                    assert found == step.worlds[-1], f"{step.name} said it was made: {scenarios.summary(found)}"
                    return "StorageError, which says that the write is made but not synced"
                assert found in step.worlds[:-1], f"{step.name} failed, but left {scenarios.summary(found)}"
                step.run()
                assert scenarios.observe(script.root) == step.worlds[-1], f"{step.name} went wrong the second time"
                return "StorageError, and then it worked"
    finally:
        calls = recorder.stop()
    if not any(call.injected for call in calls):
        return None
    list(replayed.replay(calls))  # no step has failed, so all must be on disk
    power_cuts.verify(script.root.with_name("cut"), replayed.after_cut("none", Random()), script.steps[-1].worlds[-1:])
    return "it did no harm"


def run(folder: Path, trials: int, seed: int, names: tuple[str, ...] = tuple(SCENARIOS)) -> Tally:
    """Every call of each scenario, or a sample if they are more than its share of `trials`."""
    tally, rng = Tally(), Random(seed)
    with model.small_pieces():
        for name in names:
            script = power_cuts.rehearsed(folder / "run", name, seed)
            faults = faults_of(in_child(power_cuts.record, script))
            for fault in rng.sample(faults, min(len(faults), -(-trials // len(names)))):
                try:
                    if outcome := in_child(endure, script, fault):
                        tally.outcomes[f"{name}: {outcome}"] += 1
                except AssertionError as error:
                    tally.failures.append(f"{name}, {fault}: {error}")
    return tally

"""Record a real run, then verify the states in which a power cut at each of its calls could leave the disk."""

import hashlib
from itertools import count
from pathlib import Path
from random import Random

from lshstore.storage.system import lock_file
from tools.durability import disk, model, scenarios, strace
from tools.durability.children import SignalError, in_child
from tools.durability.disk import Disk, Image
from tools.durability.model import Tally
from tools.durability.scenarios import SCENARIOS, Script, World
from tools.durability.strace import Call


def record(script: Script) -> list[Call]:
    """The calls of a whole run, with a mark where each step returns."""
    recorder = strace.Recorder()
    for step in script.steps:
        step.run()
        recorder.mark()
    calls, left = recorder.stop(), disk.image_of(script.root)
    script.reset()
    replayed = Disk(script.root)
    list(replayed.replay(calls))
    # Only the lock file is written through a map, which no record shows. Whoever opens it first starts it anew.
    found, left = (
        {name: content for name, content in image.items() if not name.endswith(lock_file.NAME)}
        for image in (replayed.after_cut("all", Random()), left)
    )
    assert found == left, "the record does not account for all that the run has left"
    return calls


def verify(folder: Path, image: Image, allowed: list[World]) -> None:
    disk.restore(folder, image)
    found = scenarios.observe(folder)
    assert found in allowed, f"found {scenarios.summary(found)}, not {' or '.join(map(scenarios.summary, allowed))}"
    scenarios.require_usable(folder, found)


def _fingerprint(image: Image) -> bytes:
    """States that differ only in the bytes of files that nobody will read count as one."""
    digest = hashlib.sha1(usedforsecurity=False)
    for name, content in sorted(image.items()):
        unread = "/." in name or name.endswith(lock_file.NAME)
        digest.update(name.encode() + (b"" if unread else content or b""))
    return digest.digest()


def cut(script: Script, rng: Random, most: int | None = None) -> Tally:
    """Each way of cutting after each call, or `most` of them. The barest state as each step returns is always one."""
    calls, tally, seen, done = record(script), Tally(), set[bytes](), 0
    chance = 1 if most is None else most / len(disk.WAYS) / len(list(Disk(script.root).replay(calls)))
    replayed, passed = Disk(script.root), set[bytes]()
    for number, call in enumerate(replayed.replay(calls)):
        step = script.steps[done]
        if returned := call.name == strace.MARK:
            done, seen = done + 1, set()
        for way in disk.WAYS:
            if rng.random() > chance and not (returned and way == "none"):
                continue
            if (fingerprint := _fingerprint(image := replayed.after_cut(way, rng))) in seen:
                continue
            seen.add(fingerprint)
            try:
                verify(script.root.with_name("cut"), image, step.worlds[-1:] if returned else step.worlds)
                tally.outcomes[step.name] += fingerprint not in passed
                passed.add(fingerprint)
            except Exception as error:
                tally.failures.append(f"{step.name}, call {number} ({call.name}), keeping {way}: {error!r}")
    return tally


def rehearsed(root: Path, scenario: str, seed: int, sync: bool = True) -> Script:
    """Running it once loads its kernels and modules, which would otherwise be in the record."""
    script = Script(root, scenario, seed, sync)
    for step in script.steps:
        step.run()
    assert scenarios.observe(root) == script.steps[-1].worlds[-1]
    script.reset()
    return script


def run(folder: Path, trials: int, seed: int, names: tuple[str, ...] = tuple(SCENARIOS)) -> Tally:
    """Each scenario once, then the quick ones with new seeds until enough distinct states have passed."""
    tally, most = Tally(), None if trials >= 1000 else -(-trials // len(names))
    with model.small_pieces():
        for turn in count(seed * 1000):
            for name in names:
                try:
                    seen = in_child(cut, rehearsed(folder / "run", name, turn), Random(turn), most)
                except SignalError as error:
                    seen = Tally(failures=[str(error)])
                tally.outcomes.update({f"{name}: {step}": n for step, n in seen.outcomes.items()})
                tally.failures += [f"{name} with seed {turn}: {failure}" for failure in seen.failures]
            if tally.failures or tally.outcomes.total() >= trials:
                break
            names = tuple(name for name in names if name not in scenarios.SLOW) or names
    return tally

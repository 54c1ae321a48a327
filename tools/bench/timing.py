"""Clocks. A shared machine's speed drifts by tens of percent, so sides take turns and only their ratio is judged."""

import gc
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

BUILD_THREADS = 2
PASS_SECONDS = 1.5
SUSTAINED_SECONDS = 0.6

Key = TypeVar("Key")
Side = Callable[[], float]  # takes one turn, and returns its figure


@contextmanager
def no_collection() -> Iterator[None]:
    """Hold off the garbage collector, which would bill one side for walking another's objects."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def seconds(work: Callable[[], object]) -> float:
    with no_collection():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start


def rate(call: Callable[[Any], object], inputs: Sequence[Any]) -> float:
    """Calls a second in one pass over `inputs`. A slow side is stopped after about PASS_SECONDS."""
    done, elapsed = 0, 0.0
    with no_collection():
        while done < len(inputs) and elapsed < PASS_SECONDS:
            part = inputs[done : done + 100]
            start = time.perf_counter()
            for item in part:
                call(item)
            elapsed += time.perf_counter() - start
            done += len(part)
    return done / elapsed


def sustained(work: Callable[[], object]) -> float:
    """Seconds a call, over SUSTAINED_SECONDS of them. A virtual machine may get its second core only under load."""
    calls, elapsed = 0, 0.0
    while elapsed < SUSTAINED_SECONDS:
        calls, elapsed = calls + 1, elapsed + seconds(work)
    return elapsed / calls


def interleave(sides: Mapping[Key, Side], rounds: int) -> dict[Key, list[float]]:
    """Each side's figure in each round. The order turns round every time, so that none always follows another."""
    figures: dict[Key, list[float]] = {key: [] for key in sides}
    order = list(sides)
    for _ in range(rounds):
        for key in order:
            figures[key].append(sides[key]())
        order.reverse()
    return figures


def median_ratio(ours: Sequence[float], theirs: Sequence[float]) -> float:
    return statistics.median(a / b for a, b in zip(ours, theirs, strict=True))

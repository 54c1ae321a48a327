"""Spread kernels over the cores. Plain threads, since Numba's own pools are unsafe across `fork`."""

import ctypes
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from itertools import pairwise
from typing import TypeVar

T = TypeVar("T")

_current_core = getattr(ctypes.PyDLL(None), "sched_getcpu", lambda: -1)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _leave(core: int) -> None:
    """Linux may start a thread on its parent's core, and take milliseconds to move it. It stays free to return."""
    with suppress(AttributeError, OSError):
        allowed = os.sched_getaffinity(0)
        os.sched_setaffinity(0, allowed - {core})
        os.sched_setaffinity(0, allowed)


def in_parts(work: Callable[[int, int], T], count: int, size: int, threads: int | None = None) -> list[T]:
    """`work(start, stop)` for each part of `range(count)`, in order. No thread is still running when it ends."""
    parts = [(start, min(start + size, count)) for start in range(0, count, size)]
    return _run(work, parts, (threads or cores()) if len(parts) > 1 else 1)


def in_shrinking_parts(work: Callable[[int, int], T], count: int, most: int, threads: int | None) -> list[T]:
    """`in_parts`, for a short job: large parts cost less, and small last ones let the threads end together."""
    threads, bounds = threads or cores(), [0]
    while left := count - bounds[-1]:
        size = max(left // (2 * threads), count // (64 * threads), 1) if threads > 1 else left
        bounds.append(bounds[-1] + min(size, most, left))
    return _run(work, list(pairwise(bounds)), threads)


def _run(work: Callable[[int, int], T], parts: list[tuple[int, int]], threads: int) -> list[T]:
    if (threads := min(threads, len(parts))) < 2:
        return [work(*part) for part in parts]
    todo, results, errors = deque(parts), dict[int, T](), dict[int, BaseException]()

    def drain() -> None:
        with suppress(IndexError):  # none is left
            while not errors:
                start, stop = todo.popleft()
                try:
                    results[start] = work(start, stop)
                except BaseException as error:
                    errors[start] = error

    pool = ThreadPoolExecutor(threads - 1, initializer=_leave, initargs=(_current_core(),))
    try:
        for _ in range(threads - 1):
            pool.submit(copy_context().run, drain)
        drain()
    finally:
        todo.clear()
        pool.shutdown()
    if errors:
        raise errors.pop(min(errors))
    return [results[start] for start, _ in parts]

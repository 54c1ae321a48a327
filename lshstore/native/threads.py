"""Spread kernels over the cores. Plain threads, since Numba's own pools are unsafe across `fork`."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parts(work: Callable[[int, int], T], count: int, size: int, threads: int | None = None) -> list[T]:
    """`work(start, stop)` for each part of `range(count)`, in order. No thread is still running when it ends."""
    parts = [(start, min(start + size, count)) for start in range(0, count, size)]
    if len(parts) < 2 or (threads := min(threads or cores(), len(parts))) == 1:
        return [work(*part) for part in parts]
    pool = ThreadPoolExecutor(threads)
    try:
        futures = [pool.submit(copy_context().run, work, start, stop) for start, stop in parts]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)

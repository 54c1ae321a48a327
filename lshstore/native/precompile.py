"""Compile the listed kernels ahead of time, for `lshstore compile` and for a wheel.

The work is done in new processes, since Numba compiles on one core, and for the CPU that it was told of when it was
imported. So this file must not import Numba until a function is called.
"""

import multiprocessing
import os
import shutil
import signal
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from pathlib import Path

from lshstore.common import progress
from lshstore.errors import LSHStoreError, StorageError
from lshstore.native import cpus
from lshstore.native.threads import cores

_MOST_PROCESSES = 12  # each takes some hundred MB, and with more, all would wait for the slowest kernel

Setup = Callable[[], None] | None  # run in each new process, to choose the CPU


def _start(setup: Setup) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it at once, and silently
    if setup:
        setup()


def _compile(line: str) -> str | None:
    """Returns what went wrong, if anything. Numba's errors do not all survive pickling."""
    from lshstore.native.kernel_list import Listed

    try:
        with progress.listening(lambda *_: None):
            Listed.parse(line).compile()
    except Exception as error:
        return f"{line}: {error}"
    return None


def compile_lines(lines: list[str], setup: Setup) -> None:
    """Compile these lines of the list into the cache, on all cores. One that fails does not stop the others."""
    if not lines:
        return
    progress.report("kernels", 0, len(lines))
    processes, faults = min(cores(), len(lines), _MOST_PROCESSES), list[str]()
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _start, (setup,))
    try:
        for done, job in enumerate(as_completed([pool.submit(_compile, line) for line in lines]), 1):
            faults += filter(None, [job.result()])
            progress.report("kernels", done, len(lines))
    except BrokenExecutor:
        raise LSHStoreError("A compiling process was killed, perhaps for lack of memory. Run it again.") from None
    finally:
        pool.shutdown(cancel_futures=True)
    if faults:
        raise LSHStoreError(f"{len(faults)} of {len(lines)} kernels did not compile. The first is {faults[0]}")


def files(targets: tuple[str, ...]) -> dict[str, Path | None]:
    """For each line of the list, the file that has its machine code for one of these targets."""
    from lshstore.native import kernel_list

    return {line: kernel_list.Listed.parse(line).file(targets) for line in kernel_list.lines()}


def missing(targets: tuple[str, ...]) -> list[str]:
    return [line for line, file in files(targets).items() if not file]


def _can_write(folder: Path) -> bool:
    nearest = next(place for place in (folder, *folder.parents) if os.path.exists(place))
    return nearest.is_dir() and os.access(nearest, os.W_OK)


def fill_cache() -> tuple[int, list[Path]]:
    """Compile what this machine lacks. Returns how many kernels that was, and the file of every kernel.

    They are compiled for the machine's class, so that a cache in a container's image serves on other machines.
    """
    from lshstore.native.cache import folders

    lacking, classes = missing(cpus.targets()), cpus.supported()
    if not lacking or any(map(_can_write, folders())):
        compile_lines(lacking, classes[0].select if classes else None)
    found = files(cpus.targets()).values()
    if not all(found):
        raise StorageError(
            f"The kernels cannot be saved in {' or '.join(map(str, folders()))}. "
            "Set NUMBA_CACHE_DIR to a folder that can be written and has room."
        )
    return len(lacking), list(filter(None, found))


def ship(wanted: str) -> None:
    """Put kernels into this copy of the package: for `host`, for `all` classes, or for those named, with commas."""
    from lshstore.native.cache import SHIPPED

    known = {each.name: each for each in cpus.of_this_architecture()}
    if wanted == "host":
        names = [each.name for each in cpus.supported()[:1]]
    elif unknown := set(names := list(known) if wanted == "all" else wanted.split(",")) - known.keys():
        raise LSHStoreError(f"{min(unknown)!r} is not a class of CPU here. Choose from {', '.join(known)} and all.")
    for name in names or cpus.targets()[:1]:
        print(f"Compiling lshstore's kernels for {name}.", flush=True)
        try:
            compile_lines(missing((name,)), known[name].select if name in known else None)
        finally:
            found = files((name,)).values()
            for file in filter(None, found):
                (SHIPPED / file.parent.name).mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, SHIPPED / file.parent.name / file.name)
        if not all(found):
            raise StorageError(f"Some kernels for {name} could not be saved.")

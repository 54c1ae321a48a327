"""Forked processes. They start with their parent's kernels, so one costs milliseconds."""

import faulthandler
import gc
import os
import pickle
import signal
import traceback
from collections.abc import Callable
from typing import Any

PATIENCE = 600  # seconds after which a wait counts as a hang; it allows for compiling


class SignalError(AssertionError):
    """A child has died of a signal."""


class Child:
    """`work(*arguments)` in a forked process."""

    def __init__(self, work: Callable[..., Any], *arguments: Any) -> None:
        reading, writing = os.pipe()
        self.pid = os.fork()
        if not self.pid:
            try:
                gc.freeze()  # a collection would write to, and so copy, every page of the parent's objects
                faulthandler.enable(2)
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(PATIENCE)
                try:
                    outcome = True, work(*arguments)
                except BaseException:
                    outcome = False, traceback.format_exc(-8)
                with open(writing, "wb") as pipe:
                    pickle.dump(outcome, pipe)
            finally:
                os._exit(0)
        os.close(writing)
        self._reading = reading

    def result(self) -> Any:
        """What the work returned. If it raised or died, this raises AssertionError."""
        with open(self._reading, "rb") as pipe:
            said = pipe.read()
        if (status := os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])) < 0:
            raise SignalError(f"the child died of {signal.Signals(-status).name}")
        ended_well, value = pickle.loads(said)
        if not ended_well:
            raise AssertionError(value)
        return value

    def kill(self) -> None:
        os.kill(self.pid, signal.SIGKILL)
        os.waitpid(self.pid, 0)
        os.close(self._reading)


def in_child(work: Callable[..., Any], *arguments: Any) -> Any:
    return Child(work, *arguments).result()


def die_after(seconds: float) -> None:
    """End this process, with no clean-up, after that much CPU time: unlike the clock, it ignores the machine's load."""
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_PROF, max(seconds, 1e-6))

"""Standard error: messages, and a progress bar if someone is watching."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from lshstore.common import progress
from lshstore.files.escapes import printable

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID


def say(message: str) -> None:
    # Not click.echo: while a bar is up, sys.stderr is rich's stand-in, which writes above the bar.
    print(printable(message), file=sys.stderr, flush=True)


def note(message: str) -> None:
    say(f"Note: {message}")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def size(number: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if number < 999.95:
            return f"{number:.0f} B" if unit == "B" else f"{number:.1f} {unit}"
        number /= 1000
    return f"{number:,.1f} TB"


@contextmanager
def working(*, prints_results: bool = False) -> Iterator[None]:
    """Show the progress and the warnings of the calls in this block."""
    # Results that stream to the same terminal would tear the bar, and are progress enough.
    display = _Display(sys.stderr.isatty() and not (prints_results and sys.stdout.isatty()))
    with progress.listening(display.report), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        try:
            yield
        finally:
            display.close()


class _Display:
    def __init__(self, drawn: bool) -> None:
        self._drawn = drawn
        self._lock = threading.Lock()
        self._told_of_compiling = False
        self._bar: Progress | None = None
        self._tasks: dict[str, TaskID] = {}

    def report(self, stage: str, done: int, total: int | None) -> None:
        with self._lock:
            if stage == progress.COMPILING:
                if not self._told_of_compiling:
                    say("Compiling for this machine. The result is kept, so later runs start at once.")
                self._told_of_compiling = True
            elif self._drawn:
                self._draw(stage, done, total)

    def _draw(self, stage: str, done: int, total: int | None) -> None:
        bar = self._bar = self._bar or _started_bar()
        if stage not in self._tasks:
            self._tasks[stage] = bar.add_task(printable(stage), total=total)
        # Stages can take turns, as reading and storing do. Each keeps its rate, and the latest is shown.
        for name, task in self._tasks.items():
            bar.update(task, visible=name == stage)
        bar.update(self._tasks[stage], completed=done, total=total)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()


def _started_bar() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, ProgressColumn, TextColumn, TimeRemainingColumn
    from rich.text import Text

    class Rate(ProgressColumn):
        def render(self, task: Any) -> Text:
            return Text(f"{task.completed:,.0f} at {task.speed or 0:,.0f}/s" if task.completed else "")

    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        Rate(),
        TimeRemainingColumn(),
        console=Console(file=sys.stderr, markup=False, emoji=False, highlight=False, soft_wrap=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.start()
    return bar

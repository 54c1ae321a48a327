"""Runs the `lshstore` command as a user would, and watches its memory."""

import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

POLL_SECONDS = 0.01


@dataclass(frozen=True)
class Finished:
    seconds: float
    private_bytes: int
    output: str


def run(*arguments: object) -> Finished:
    """Run the command to its end. Its time includes starting Python.

    Private memory is the peak of RssAnon, which leaves out mapped files: the kernel can drop those at will. Linux
    keeps no high-water mark of it, so it is sampled.
    """
    command = [sys.executable, "-m", "lshstore", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as messages:
        peak, start = 0, time.perf_counter()
        with subprocess.Popen(command, stdout=output, stderr=messages) as process:
            while process.poll() is None:
                peak = max(peak, 1024 * process_counter(process.pid, "status", "RssAnon"))
                time.sleep(POLL_SECONDS)
        elapsed = time.perf_counter() - start
        output.seek(0)
        messages.seek(0)
        if process.returncode:
            raise SystemExit(f"`{' '.join(command[2:])}` exited with {process.returncode}:\n{messages.read()}")
        return Finished(elapsed, peak, output.read())


def process_counter(pid: int, file: str, name: str) -> int:
    """A figure from /proc/PID/FILE; 0 once the process has ended and the line is gone."""
    lines = Path(f"/proc/{pid}/{file}").read_text().splitlines()
    return next((int(line.split()[1]) for line in lines if line.startswith(f"{name}:")), 0)

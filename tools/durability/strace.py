"""Record this process's calls on files, or make one of them fail, with strace."""

import ctypes
import os
import re
import shutil
import subprocess
import tempfile
from typing import NamedTuple

WRITES = ("write", "writev", "pwrite64", "pwritev", "pwritev2")
SYNCS = ("fsync", "fdatasync")
RENAMES = ("rename", "renameat", "renameat2")
RESIZES = ("ftruncate", "fallocate")
MKDIRS = ("mkdir", "mkdirat")
REMOVALS = ("unlink", "unlinkat", "rmdir")
COPIES = ("copy_file_range", "sendfile")
MARK = "mark"

_TRACED = (*WRITES, *SYNCS, *RENAMES, *RESIZES, *MKDIRS, *REMOVALS, *COPIES, "openat", "lseek")
_LINE = re.compile(r"(\d+) +(\w+)\((.*)\) += (-?\d+)(.*)")
_PR_SET_PTRACER, _ANY = 0x59616D61, ctypes.c_ulong(-1)


class Call(NamedTuple):
    thread: int
    name: str
    arguments: list[str]  # as strace prints them, with each string in hexadecimal
    result: int  # -1 if it failed
    injected: bool

    @property
    def descriptor(self) -> int:
        return int(self.arguments[0].partition("<")[0])

    @property
    def data(self) -> bytes:
        return b"".join(_decoded(text.split('"')[1]) for text in self.arguments if '"' in text)[: self.result]

    @property
    def paths(self) -> list[str]:
        """The absolute paths that it names, or else that of its descriptor. A deleted file's is empty."""
        opened, named = "", []
        for text in self.arguments[: 1 if self.name in WRITES else None]:
            if "<" in text:
                opened = "" if text.endswith("(deleted)") else os.fsdecode(_decoded(text.partition("<")[2][:-1]))
            elif text.startswith('"'):
                named.append(os.path.abspath(os.path.join(opened, os.fsdecode(_decoded(text.strip('"'))))))
        return named or [opened]

    def on(self, argument: int) -> "Call":
        """As a call on only one of its descriptors."""
        return self._replace(arguments=[self.arguments[argument]])


def _decoded(text: str) -> bytes:
    return bytes.fromhex(text.replace("\\x", ""))


class Fault(NamedTuple):
    name: str  # of the system call
    number: int  # a thread's first such call is 1
    error: str  # such as "EIO"


def available() -> bool:
    """Whether strace is installed, and allowed to trace."""
    return bool(shutil.which("strace")) and not subprocess.run(["strace", "-o", os.devnull, "true"]).returncode


class Recorder:
    """It records from when it is made until `stop`."""

    def __init__(self, fault: Fault | None = None) -> None:
        self._marks = os.open(os.devnull, os.O_RDONLY)
        self._log = tempfile.NamedTemporaryFile("r")  # noqa: SIM115
        self._calls: list[Call] = []
        ctypes.CDLL(None).prctl(_PR_SET_PTRACER, _ANY, 0, 0, 0)  # most distributions let only a parent trace
        command = ["strace", "-f", "-y", "-xx", "-v", f"-s{1 << 28}", f"-o{self._log.name}", f"-p{os.getpid()}"]
        command += ["-estatus=successful,failed", "-etrace=" + ",".join(f"?{name}" for name in _TRACED)]
        if fault:
            command.append(f"-einject={fault.name}:error={fault.error}:when={fault.number}")
        self._strace = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        if self._strace.stderr and "attached" not in (said := self._strace.stderr.readline()):
            raise RuntimeError(said)

    def mark(self) -> None:
        """Put a call named MARK in the record."""
        os.lseek(self._marks, 0, os.SEEK_END)

    def stop(self) -> list[Call]:
        if self._strace.returncode is None:
            self._strace.terminate()
            self._strace.communicate()
            os.close(self._marks)
            with self._log as lines:
                for found in filter(None, map(_LINE.match, lines)):
                    call = Call(int(found[1]), found[2], found[3].split(", "), int(found[4]), "INJECTED" in found[5])
                    marks = call.name == "lseek" and call.descriptor == self._marks
                    self._calls.append(call._replace(name=MARK) if marks else call)
        return self._calls

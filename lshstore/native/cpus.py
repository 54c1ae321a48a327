"""The classes of CPU that kernels are compiled for ahead of time, and which of them this machine can run."""

import hashlib
import os
from dataclasses import dataclass
from functools import cache

import llvmlite.binding as llvm


@dataclass(frozen=True)
class CpuClass:
    name: str
    architectures: tuple[str, ...]
    model: str  # LLVM's name for it
    features: tuple[str, ...]  # all that the model implies, past the architecture's baseline, and any more

    @property
    def flags(self) -> str:
        return ",".join(f"+{feature}" for feature in self.features)

    def select(self) -> None:
        """Have this process compile for the class. Numba must not have been imported yet."""
        # SVML is a maths library that Numba calls if it is installed, and the next machine may lack it.
        os.environ.update(NUMBA_CPU_NAME=self.model, NUMBA_CPU_FEATURES=self.flags, NUMBA_DISABLE_INTEL_SVML="1")


_AVX2 = "avx avx2 bmi bmi2 crc32 cx16 f16c fma lzcnt movbe popcnt sahf sse3 sse4.1 sse4.2 ssse3 xsave"
_AVX512 = "avx512bitalg avx512bw avx512cd avx512dq avx512f avx512vbmi avx512vl avx512vnni avx512vpopcntdq"

CLASSES = (  # the best first
    CpuClass("avx512", ("x86_64",), "x86-64-v4", (*_AVX2.split(), *_AVX512.split())),  # from Ice Lake and Zen 4 on
    CpuClass("avx2", ("x86_64",), "x86-64-v3", tuple(_AVX2.split())),  # from Haswell and Zen on
    CpuClass("neon", ("aarch64", "arm64"), "generic", ("neon",)),
)
_ALWAYS = {"+neon"}  # part of every 64-bit ARM, though LLVM does not list it on every system


def _architecture() -> str:
    return str(llvm.get_process_triple()).partition("-")[0]


def of_this_architecture() -> list[CpuClass]:
    return [cpus for cpus in CLASSES if _architecture() in cpus.architectures]


def _host_flags() -> str:
    """What the CPU has and the operating system has enabled."""
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell
        return ""


def _numba_target() -> tuple[str, str, tuple[object, ...]]:
    """The model and features that Numba compiles for, and those of its settings that make other machine code."""
    from numba import config
    from numba.core.registry import cpu_target

    _, model, flags = cpu_target.target_context.codegen().magic_tuple()
    settings = (config.OPT, config.LOOP_VECTORIZE, config.SLP_VECTORIZE, config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT)
    plain = int(config.OPT) == 3 and config.LOOP_VECTORIZE and not any(settings[2:])
    return model, flags, () if plain else settings


def supported() -> list[CpuClass]:
    """The classes that this machine can run and that Numba's settings allow, the best first."""
    _, flags, settings = _numba_target()
    usable = set(flags.split(",")) & set(_host_flags().split(",")) | _ALWAYS
    return [cpus for cpus in of_this_architecture() if not settings and usable.issuperset(cpus.flags.split(","))]


@cache
def targets() -> tuple[str, ...]:
    """Names for the machine code that this process may load, the best first. The first is what it compiles."""
    model, flags, settings = _numba_target()
    for cpus in of_this_architecture():
        if (model, flags, settings) == (cpus.model, cpus.flags, ()):
            return (cpus.name,)
    digest = hashlib.sha256(f"{_architecture()} {flags} {settings}".encode()).hexdigest()[:8]
    return (f"{model}-{digest}", *(cpus.name for cpus in supported()))

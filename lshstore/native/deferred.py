"""Have Numba put off optimising a function until a kernel needs it.

Numba optimises and assembles every function together with all that it calls, so a helper five calls deep is compiled
six times. `Deferred` leaves that to the kernel at the top, which cuts the first run's wait to a third. If a later
Numba renames the methods replaced here, they are simply not called, and compiling is as slow as usual.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unassembled(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, _: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """Once it is finished, Numba wants to write into its machine code, of which there is none."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class Deferred(Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        super().__init__(typing, target, _Unassembled(target.codegen(), "inner"), *rest)

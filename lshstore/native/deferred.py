"""Have Numba put off optimising a function until a kernel needs it.

Numba optimises and assembles every function together with all that it calls, so a helper five calls deep is compiled
six times. `Deferred` leaves that to the kernel at the top, which cuts the time of compiling to a third.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite.binding import Linkage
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


class _PrivateHelpers(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal


class SelfContained(Compiler):  # type: ignore[misc]
    """For the kernel at the top, which keeps its own copy of each helper.

    Otherwise it would call the first loaded helper of the same name. That may have been compiled in another process,
    from another closure, or for a CPU that passes vectors in other registers.
    """

    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        library = _PrivateHelpers(target.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)

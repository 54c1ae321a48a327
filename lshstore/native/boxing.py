"""Hand bytes from a kernel to Python. Returning an array, and copying that, takes a microsecond more."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.imputils import impl_ret_borrowed

from lshstore.native.memory import intrinsic

_BYTES = types.Bytes(types.uint8, 1, "C", readonly=True)  # it has the fields of an array


def _as_bytes(_: Any, array: Any) -> Any:
    return _BYTES(array), lambda context, builder, _, args: impl_ret_borrowed(context, builder, _BYTES, args[0])


as_bytes: Callable[[Any], bytes] = intrinsic(_as_bytes)

"""Cut whatever collection of points a user brings into blocks that fit in memory."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from lshstore.common.lazy import once
from lshstore.common.packed import Array
from lshstore.common.payloads import from_frame, is_collection
from lshstore.errors import InvalidInputError

_BLOCK_ITEMS = 1 << 21  # numbers, or characters
_BLOCK_ROWS = 1 << 15
_SIZED = (str, bytes, bytearray, list, tuple, set, frozenset)
_REFILLED = (np.ndarray, bytearray, list, set)  # a generator may fill one of these again and again


class _Densified(np.ndarray):
    """Rows of a sparse matrix. A metric of sets reads them as their columns, and not as their values."""

    was_sparse = True


def blocks(points: Any) -> Iterator[Array | list[Any]]:
    """Arrays of rows, or lists of points. None is empty."""
    if isinstance(points, str | bytes | Mapping) or not (hasattr(points, "__iter__") or hasattr(points, "__array__")):
        raise InvalidInputError(f"Expected a collection of points, but got one {type(points).__name__}.")
    if hasattr(points, "tocsr"):
        points = points.tocsr()
    elif hasattr(points, "__array__") and not np.ma.isMaskedArray(points):
        is_frame, points = hasattr(points, "columns"), np.asarray(points)
        if is_frame and points.shape[1:] == (1,) and len(points) and isinstance(points[0, 0], (*_SIZED, np.ndarray)):
            points = points[:, 0]  # its cells are whole points, not sets of one member
    else:
        yield from _gathered(points)
        return
    if not points.shape:
        raise InvalidInputError("Expected a collection of points, but got one value.")
    if getattr(points, "dtype", None) == np.object_ and points.ndim == 1:
        yield from _gathered(points)
        return
    step = min(_BLOCK_ROWS, _BLOCK_ITEMS // max(1, int(np.prod(points.shape[1:]))) + 1)
    for start in range(0, points.shape[0], step):
        block = points[start : start + step]
        yield block.toarray().view(_Densified) if hasattr(block, "toarray") else block


def _gathered(points: Iterable[Any]) -> Iterator[list[Any]]:
    block: list[Any] = []
    size, lazy = 0, not isinstance(points, list | tuple)
    for point in points:
        block.append(point.copy() if lazy and isinstance(point, _REFILLED) else point)
        size += len(point) if isinstance(point, _SIZED) else math.prod(getattr(point, "shape", ()))
        if size >= _BLOCK_ITEMS or len(block) == _BLOCK_ROWS:
            yield block
            block, size = [], 0
    if block:
        yield block


class ParallelColumn:
    """Ids or payloads that go with the points, one each."""

    def __init__(self, name: str, values: Any) -> None:
        self._name, self._taken, values = name, 0, from_frame(values)
        if values is not None and (isinstance(values, Mapping | set | frozenset) or not is_collection(values)):
            raise InvalidInputError(f"`{name}` must list one for each point, but is one {type(values).__name__}.")
        self._values = None if values is None else iter(values)
        self._all = values if isinstance(values, Collection) else ()
        self.count = len(self._all)  # 0 if it cannot be known

    @once
    def numbers(self) -> set[int]:
        """The integers among them, taken or still to come. An iterator's cannot be known."""
        return {int(value) for value in self._all if isinstance(value, int | np.integer)}

    def take(self, count: int) -> list[Any] | None:
        if self._values is None:
            return None
        values = list(islice(self._values, count))
        self._taken += len(values)
        if len(values) < count:
            raise InvalidInputError(f"There are more points than `{self._name}`, of which there are {self._taken}.")
        return values

    def finish(self) -> None:
        if self._values is not None and list(islice(self._values, 1)):
            raise InvalidInputError(f"There are more `{self._name}` than points, of which there are {self._taken}.")

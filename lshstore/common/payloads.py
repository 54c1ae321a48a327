"""Ids and payloads as msgpack."""

from collections.abc import Callable, Mapping
from datetime import date, datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

import msgpack
import numpy as np

from lshstore.common import extension
from lshstore.common.limits import MAX_ID_BYTES, MAX_NESTING, MAX_PAYLOAD_BYTES
from lshstore.errors import InvalidInputError

Id = int | str

NO_PAYLOAD = b"\xc0"
# File names that are not UTF-8 reach Python with lone surrogates, and make good ids.
TEXT_ERRORS = "surrogatepass"
_SCALARS = frozenset((int, float, bool, type(None)))
_PACKING_ERRORS = (TypeError, ValueError, BufferError)


def pack(value: Any) -> bytes:
    packed: bytes = msgpack.packb(value, default=_plain, unicode_errors=TEXT_ERRORS)
    return packed


def unpack(data: Any, ext_hook: Callable[[int, bytes], Any] = extension.decode) -> Any:
    try:
        return msgpack.unpackb(data, strict_map_key=False, unicode_errors=TEXT_ERRORS, ext_hook=ext_hook)
    except TypeError:  # a map's key was a tuple, which msgpack reads as a list
        options = {"strict_map_key": False, "unicode_errors": TEXT_ERRORS, "ext_hook": ext_hook}
        return msgpack.unpackb(data, object_pairs_hook=_map, **options)


def uses_extension(packed: bytes) -> bool:
    """Whether a payload holds a time, a date, a UUID or a decimal."""
    found: list[Any] = []
    if extension.SIGNATURE in packed:
        unpack(packed, lambda code, data: found.append(extension.decode(code, data)))
    return not all(isinstance(value, msgpack.ExtType) for value in found)


def _map(pairs: Any) -> dict[Any, Any]:
    return {_frozen(key): value for key, value in pairs}


def _frozen(key: Any) -> Any:
    if isinstance(key, dict):  # it was a hashable mapping
        key = [list(item) for item in key.items()]
    return tuple(map(_frozen, key)) if isinstance(key, list) else key


def _plain(value: object) -> object:
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.ndarray) and value.dtype.kind == "M":
        return list(value) if value.ndim else _plain(value[()])
    if isinstance(value, datetime | np.datetime64):
        return (time := extension.plain_time(value)) and extension.encode(time)
    if isinstance(value, date | UUID | Decimal):
        return extension.encode(value)
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind != "m":  # as a number, a duration loses its unit
        return value.tolist()
    if type(value).__name__ == "NAType":  # pandas' missing value
        return None
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, int):
        raise TypeError("an integer of more than 64 bits")
    raise TypeError(f"a value of type {type(value).__name__}")


def pack_payload(payload: Any) -> bytes:
    """A user's payload. A ValueError's text continues the sentence "row 41 ..."."""
    if payload is None:
        return NO_PAYLOAD
    if _least_size(payload) <= MAX_PAYLOAD_BYTES:
        try:
            packed = pack(payload)
        except _PACKING_ERRORS as error:
            field = f", in its field {shown(path.removeprefix('.'))}" if (path := _path_of_fault(payload)) else ""
            raise ValueError(f"has a payload that msgpack cannot hold{field}: {error}") from None
        if len(packed) <= MAX_PAYLOAD_BYTES:
            return packed
    raise ValueError(f"has a payload over the limit of {MAX_PAYLOAD_BYTES >> 20} MiB")


def _path_of_fault(value: Any) -> str:
    """The way down to the first thing that cannot be packed, as in ".doc.tags[2]"."""
    steps: Any = (
        value.items() if isinstance(value, Mapping) else enumerate(value if type(value) in (list, tuple) else ())
    )
    for key, inner in steps:
        try:
            pack((key, inner))
        except _PACKING_ERRORS:
            return (f".{key}" if isinstance(value, Mapping) else f"[{key}]") + _path_of_fault(inner)
    return ""


def _least_size(payload: Any) -> int:
    """A lower bound on the packed size, which stops early, so that a huge or circular payload is never packed."""
    size, level = 0, [payload]
    for _ in range(MAX_NESTING + 1):
        below: list[Any] = []
        nested = False
        for value in level:
            if type(value) in _SCALARS:
                continue
            if isinstance(value, str | bytes | bytearray):
                size += len(value)
            elif isinstance(value, dict | list | tuple):
                size += len(value)
                if size > MAX_PAYLOAD_BYTES:
                    return size
                nested = True
                below += value
                if isinstance(value, dict):
                    below += value.values()
            elif isinstance(value, np.ndarray):
                size += value.size
            elif isinstance(value, Mapping):
                nested = True
                below += [*value, *value.values()]
        if not nested:
            return size
        level = below
    raise ValueError(f"has a payload nested deeper than the limit of {MAX_NESTING} levels")


def plain_id(value: object) -> Id:
    """A user's id as an `int` or a `str`. A ValueError's text continues the sentence "row 41 ..."."""
    if isinstance(value, str):
        if 4 * len(value) > MAX_ID_BYTES and len(value[: MAX_ID_BYTES + 1].encode(errors=TEXT_ERRORS)) > MAX_ID_BYTES:
            raise ValueError(f"has an id longer than the limit of {MAX_ID_BYTES:,} bytes")
        return str.__str__(value)
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        if not -(2**63) <= int(value) < 2**63:
            raise ValueError("has an id that does not fit 64 signed bits; use a str")
        return int(value)
    if isinstance(value, UUID):
        return str(value)
    raise ValueError(f"has an id of type {type(value).__name__}, but an id is an int, a str or a UUID")


def from_frame(values: Any) -> Any:
    """A pandas, Polars or Arrow table as a dict for each row, or a column as Python's values. Else `values` itself."""
    kind = type(values)  # a frame's own attributes include its columns' names
    for method in ("to_pylist", "to_dicts", "to_list"):
        if hasattr(kind, method):
            return getattr(values, method)()
    return values.to_dict("records") if hasattr(kind, "columns") and hasattr(kind, "to_dict") else values


def is_collection(values: Any) -> bool:
    """Whether it lists several things. A text, and an array with no axis, are one."""
    return hasattr(values, "__iter__") and not isinstance(values, str | bytes) and getattr(values, "ndim", 1) != 0


def plain_ids(values: Any) -> list[Id]:
    """The ids that a call looks up."""
    if not is_collection(values):
        raise InvalidInputError(f"Expected a collection of ids, but got one {type(values).__name__}.")
    try:
        return [plain_id(value) for value in (values.tolist() if type(values) is np.ndarray else from_frame(values))]
    except ValueError as error:
        raise InvalidInputError(f"The call {error}.") from None


def pack_ids(ids: list[Id]) -> list[bytes]:
    if len(ids) == 1:
        return [pack(ids[0])]
    return list(map(msgpack.Packer(unicode_errors=TEXT_ERRORS).pack, ids))


def shown(id: Id) -> str:
    """An id for a message."""
    return repr(id) if len(repr(id)) <= 80 else f"{id!r:.77}..."

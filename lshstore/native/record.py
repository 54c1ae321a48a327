"""Typed addresses, and records: named 8-byte fields in memory that both kernels and Python read as attributes.

    class Span(Record):
        start: Address
        size: int

A field is an `int`, a `bool`, a `float`, a kind of `Address`, or the address of another record. A record that Python
makes owns its memory and whatever was put in its fields. Kernels are given the record itself, so all of that outlives
the call. This file needs no compiler; record_types.py teaches Numba about it.
"""

import ctypes
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

_BYTES_HEADER = bytes.__basicsize__ - 1  # from a `bytes` object's `id` to its content

NULL: Any = 0  # the address of nothing, of any kind


class Address(int):
    """Where some bytes are. A subclass says what is there, so that mypy tells them apart. Numba sees an int64."""

    if TYPE_CHECKING:

        def __add__(self, offset: int) -> Self: ...
        def __and__(self, mask: int) -> Self: ...


def address_of(owner: Any) -> Address:
    """Where the content of an array, a `bytes` or a record begins."""
    if isinstance(owner, bytes):
        return Address(id(owner) + _BYTES_HEADER)
    return Address(owner.ctypes.data if isinstance(owner, np.ndarray) else ctypes.addressof(owner))


if TYPE_CHECKING:  # to mypy, a ctypes structure would have every attribute
    from builtins import object as _Structure
    from builtins import type as _StructureClass
else:
    _Structure, _StructureClass = ctypes.Structure, type(ctypes.Structure)


class RecordClass(_StructureClass):
    """Lays out a record's fields in the order of their annotations. A name that begins with _ is no field."""

    def __init__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> None:
        super().__init__(name, bases, namespace)
        if bases != (_Structure,):
            cls.record_fields = kinds = {field: kind for field, kind in cls.__annotations__.items() if field[0] != "_"}
            cls._fields_ = [(field, ctypes.c_double if kinds[field] is float else ctypes.c_int64) for field in kinds]
            layouts = [f"{field}:{getattr(kind, 'record_layout', kind.__name__)}" for field, kind in kinds.items()]
            cls.record_dtype = np.dtype(cls)
            cls.record_layout = f"{name}({','.join(layouts)})"


class Record(_Structure, metaclass=RecordClass):
    """Fill a record before other threads can see it: giving a field a new owner frees the old one."""

    record_fields: ClassVar[dict[str, Any]]
    record_dtype: ClassVar[Any]
    record_layout: ClassVar[str]  # changes whenever compiled code would have to

    def __init__(self, **values: Any) -> None:
        self._owners: dict[object, object] = {}
        self.set(**values)

    def set(self, **values: Any) -> None:
        """A field of addresses takes the array, `bytes` or record that is there, and keeps it alive."""
        for name, value in values.items():
            if name not in self.record_fields:
                raise AttributeError(name)
            if isinstance(value, np.ndarray | bytes | Record):
                older = self._owners.get(name)  # freed only once the field has stopped pointing to it
                self._owners[name] = value
                setattr(self, name, address_of(value))
                del older
            else:
                setattr(self, name, value)

    def keep(self, owner: object) -> None:
        """Keep alive something else that its addresses lead into."""
        self._owners[id(owner)] = owner

    @classmethod
    def table(cls, count: int) -> Any:
        """An array of that many records of zeros, with a column for each field. In a kernel, `nth` steps through it."""
        return np.zeros(count, cls.record_dtype)

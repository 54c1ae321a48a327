"""Records inside kernels, where one is only its address: reading a field is one load."""

import zlib
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, typeof_impl, unbox

from lshstore.native.memory import I64, intrinsic
from lshstore.native.record import Address, Record, RecordClass

R = TypeVar("R", bound=Record)


class RecordType(types.Type):  # type: ignore[misc]
    def __init__(self, record: type[Record]) -> None:
        self.record, self.size = record, 8 * len(record.record_fields)
        super().__init__(f"{record.__name__}_{zlib.crc32(record.record_layout.encode()):08x}")

    def field(self, name: str) -> Any:
        kind = self.record.record_fields.get(name)
        if isinstance(kind, RecordClass):
            return type_of(kind)
        return kind and {float: types.float64, bool: types.boolean}.get(kind, types.int64)


@cache
def type_of(record: Any) -> RecordType:
    record._numba_type_ = RecordType(record)  # Numba's dispatcher finds this without calling Python
    return record._numba_type_  # type: ignore[no-any-return]


typeof_impl.register(Record)(lambda value, _: type_of(type(value)))  # type: ignore[arg-type]
typeof_impl.register(RecordClass)(lambda value, _: types.TypeRef(type_of(value)))
register_model(RecordType)(lambda manager, kind: models.PrimitiveModel(manager, kind, I64))


@unbox(RecordType)  # type: ignore[untyped-decorator]
def _unbox(_: Any, record: Any, c: Any) -> Any:
    """A ctypes object begins, after the header of every object, with the address of its memory."""
    words = c.builder.bitcast(record, I64.as_pointer())
    return NativeValue(c.builder.load(c.builder.gep(words, [I64(object.__basicsize__ // 8)])))


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return record.field(name)


def _stored(kind: Any) -> Any:
    return types.int64 if kind == types.boolean else kind


def _slot(context: Any, builder: Any, record: RecordType, place: Any, name: str) -> Any:
    kind = context.get_value_type(_stored(record.field(name)))
    number = list(record.record.record_fields).index(name)
    return builder.gep(builder.inttoptr(place, kind.as_pointer()), [I64(number)])


@lower_getattr_generic(RecordType)  # type: ignore[untyped-decorator]
def _get(context: Any, builder: Any, record: RecordType, place: Any, name: str) -> Any:
    kind = record.field(name)
    return context.cast(builder, builder.load(_slot(context, builder, record, place, name)), _stored(kind), kind)


@lower_setattr_generic(RecordType)  # type: ignore[untyped-decorator]
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    record, given = signature.args
    value = context.cast(builder, args[1], given, _stored(record.field(name)))
    builder.store(value, _slot(context, builder, record, args[0], name))


def _at(_: Any, record: Any, place: Any) -> Any:
    return record.instance_type(record, types.int64), lambda context, builder, signature, args: args[1]


def _nth(_: Any, first: Any, number: Any) -> Any:
    return first(first, types.int64), lambda c, builder, s, args: builder.add(
        args[0], builder.mul(args[1], I64(first.size))
    )


def _size_of(_: Any, record: Any) -> Any:
    return types.int64(record), lambda *_: I64(record.instance_type.size)


def _local(_: Any, record: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        room = cgutils.alloca_once(builder, I64, record.instance_type.size // 8)
        cgutils.memset(builder, room, I64(record.instance_type.size), 0)
        return builder.ptrtoint(room, I64)

    return record.instance_type(record), generate


if TYPE_CHECKING:

    def at(record: type[R], place: Address) -> R:
        """The record at an address."""

    def nth(first: R, number: int) -> R:
        """One of the records that lie end to end from `first` on."""

    def local(record: type[R]) -> R:
        """A record of zeros on the stack. It lasts until the function that calls this returns."""

    size_of: Callable[[type[Record]], int]
else:
    at, nth, local, size_of = map(intrinsic, (_at, _nth, _local, _size_of))

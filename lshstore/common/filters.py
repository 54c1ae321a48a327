"""`where`: conditions on the fields of payloads."""

import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lshstore.common.limits import MAX_NESTING
from lshstore.common.payloads import is_collection
from lshstore.common.registry import choice
from lshstore.errors import InvalidInputError

# Values compare only within a kind, so True is not 1.
NOTHING, TRUTH, NUMBER, TEXT, BYTES = range(5)
_KINDS = {type(None): NOTHING, bool: TRUTH, int: NUMBER, float: NUMBER, str: TEXT, bytes: BYTES}
_ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_OPERATORS = ("$eq", "$ne", "$in", "$nin", *_ORDERS)

Value = tuple[int, Any]  # a kind, and a value of it


def values_of(payload: Any, field: str) -> list[Value]:
    """What a payload offers under a field: its value, or its list's members."""
    if type(payload) is not dict or field not in payload:
        return []
    found = payload[field]
    return [(_KINDS[type(v)], v) for v in (found if type(found) is list else (found,)) if type(v) in _KINDS]


class Test(NamedTuple):
    """A field has one of `choices`, or a value that stands in `order` to `bound`."""

    field: str
    choices: frozenset[Value] = frozenset()
    negated: bool = False
    order: str = ""
    bound: Value | None = None

    def accepts(self, value: Value) -> bool:
        if self.bound:
            return value[0] == self.bound[0] and bool(_ORDERS[self.order](value[1], self.bound[1]))
        return value in self.choices

    def matches(self, payload: Any) -> bool:
        return any(map(self.accepts, values_of(payload, self.field))) != self.negated

    def fields(self) -> set[str]:
        return {self.field}


class Group(NamedTuple):
    every: bool  # and, rather than or
    parts: tuple["Test | Group", ...]

    def matches(self, payload: Any) -> bool:
        return (all if self.every else any)(part.matches(payload) for part in self.parts)

    def fields(self) -> set[str]:
        return set().union(*(part.fields() for part in self.parts))


def parse(where: Any, depth: int = 0) -> Group:
    """The conditions that must all hold."""
    if not isinstance(where, Mapping):
        raise InvalidInputError(f'`where` must be a dict such as {{"lang": "en"}}, not {type(where).__name__}.')
    if depth > MAX_NESTING:
        raise InvalidInputError(f"`where` is nested deeper than the limit of {MAX_NESTING} levels.")
    parts: list[Test | Group] = []
    for key, wanted in where.items():
        if not isinstance(key, str):
            raise InvalidInputError(f"A field's name in `where` must be a str, not {key!r}.")
        if key.startswith("$"):
            choice("a way to join conditions", key, ("$and", "$or"))
            if not isinstance(wanted, list | tuple):
                raise InvalidInputError(f"{key} takes a list of conditions, not {type(wanted).__name__}.")
            groups = tuple(parse(part, depth + 1) for part in wanted)
            parts += [test for group in groups for test in group.parts] if key == "$and" else [Group(False, groups)]
        else:
            operators = wanted if isinstance(wanted, Mapping) and wanted else {"$eq": wanted}
            parts += [_test(key, name, operand) for name, operand in operators.items()]
    return Group(True, tuple(parts))


def _test(field: str, name: str, operand: Any) -> Test:
    choice(f"an operator (under {field!r} in `where`)", name, _OPERATORS)
    if name in _ORDERS:
        if (bound := _value(field, operand))[0] < NUMBER:
            raise InvalidInputError(f"{name} (under {field!r}) takes a number or a text, not {operand!r}.")
        return Test(field, order=name, bound=bound)
    if name in ("$eq", "$ne"):
        operand = [operand]
    elif isinstance(operand, Mapping | bytearray) or not is_collection(operand):
        raise InvalidInputError(f"{name} (under {field!r}) takes a list, not {type(operand).__name__}.")
    values = (_value(field, value) for value in operand)
    return Test(field, frozenset(v for v in values if v[1] == v[1]), negated=name in ("$ne", "$nin"))  # NaN: nothing


def _value(field: str, value: Any) -> Value:
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":  # as numbers, times lose their unit
        value = value.item()
    for plain, kind in _KINDS.items():
        if isinstance(value, plain):
            return kind, value
    raise InvalidInputError(
        f"The condition on {field!r} compares with a {type(value).__name__}, but takes a number, text, bytes, bool "
        "or None. For one of several, use $in."
    )

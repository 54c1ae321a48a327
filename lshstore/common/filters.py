"""`where`: conditions on the fields of payloads."""

import math
import operator
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

from lshstore.common.extension import plain_time
from lshstore.common.limits import MAX_NESTING
from lshstore.common.payloads import from_frame, is_collection
from lshstore.common.registry import choice
from lshstore.errors import InvalidInputError

# Values compare only within a kind, so True is not 1. An instant is a time with an offset. These numbers are stored.
NOTHING, TRUTH, NUMBER, TEXT, BYTES, DATE, NAIVE_TIME, INSTANT, IDENTIFIER = range(9)
_KINDS = {type(None): NOTHING, bool: TRUTH, int: NUMBER, float: NUMBER, str: TEXT, bytes: BYTES}
ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_OPERATORS = ("$eq", "$ne", "$in", "$nin", *ORDERS, "$exists", "$contains")
_JOINS = ("$and", "$or", "$not")
_MAPPING = (dict, Mapping)  # the first is found far sooner
_MICROSECOND = timedelta(microseconds=1)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")

Value = tuple[int, Any]  # a kind, and what compares as the value does


def found_at(payload: Any, field: str, paths: bool = True) -> list[Any]:
    """What a payload has under a field. A dot leads into a dict, or into each in a list, unless a key is spelt so."""
    if type(payload) is not dict:
        return []
    if field in payload:
        return [payload[field]]
    head = field if paths else ""
    while "." in head:
        head = head.rpartition(".")[0]
        if head in payload and (found := _found_below(payload[head], field[len(head) + 1 :])):
            return found
    return []


def _found_below(inner: Any, field: str) -> list[Any]:
    if type(inner) is list:
        return [found for member in inner for found in _found_below(member, field)]
    return found_at(inner, field)


def values_in(found: list[Any]) -> list[Value]:
    """What conditions compare: each of these, or its members if it is a list."""
    values = []
    for each in found:
        for member in each if type(each) is list else (each,):
            if (kind := _KINDS.get(type(member))) is not None:
                values.append((kind, member))
            elif value := _typed(member):
                values.append(value)
    return values


def _typed(value: Any) -> Value | None:
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            return NAIVE_TIME, (value.replace(tzinfo=None) - datetime.min) // _MICROSECOND
        return INSTANT, (value.replace(tzinfo=None) - datetime.min - (value.utcoffset() or timedelta())) // _MICROSECOND
    if isinstance(value, date):
        return DATE, value.toordinal()
    if isinstance(value, Decimal):
        return NUMBER, math.nan if value.is_nan() else value
    return (IDENTIFIER, value.int) if isinstance(value, UUID) else None


class Test(NamedTuple):
    """One condition on one field."""

    field: str
    operator: str  # $in, $exists, $contains, or one of the orders
    operand: Any = None  # a frozenset of values for $in, nothing for $exists, and else one value

    def matches(self, payload: Any) -> bool:
        found = found_at(payload, self.field)
        if self.operator == "$exists":
            return bool(found)
        if self.operator == "$in":
            return not self.operand.isdisjoint(values_in(found))
        kind, bound = self.operand
        compare = ORDERS.get(self.operator, operator.contains)
        # NaN is left out, since comparing a Decimal with it raises.
        return any(own == kind and value == value and compare(value, bound) for own, value in values_in(found))

    def tests(self) -> list["Test"]:
        return [self]


class Not(NamedTuple):
    part: "Condition"

    def matches(self, payload: Any) -> bool:
        return not self.part.matches(payload)

    def tests(self) -> list[Test]:
        return self.part.tests()


class Group(NamedTuple):
    every: bool  # and, rather than or
    parts: tuple["Condition", ...]

    def matches(self, payload: Any) -> bool:
        for part in self.parts:
            if part.matches(payload) != self.every:
                return not self.every
        return self.every

    def tests(self) -> list[Test]:
        return [test for part in self.parts for test in part.tests()]

    def fields(self) -> set[str]:
        return {test.field for test in self.tests()}


Condition = Test | Not | Group


def parse(where: Any, depth: int = 0) -> Group:
    """The conditions that must all hold."""
    if not isinstance(where, _MAPPING):
        raise InvalidInputError(f'`where` must be a dict such as {{"lang": "en"}}, not {type(where).__name__}.')
    if depth > MAX_NESTING:
        raise InvalidInputError(f"`where` is nested deeper than the limit of {MAX_NESTING} levels.")
    parts: list[Condition] = []
    for key, wanted in where.items():
        if not isinstance(key, str):
            raise InvalidInputError(f"A field's name in `where` must be a str, not {key!r}.")
        if not key.startswith("$"):
            has_operators = type(wanted) not in _KINDS and isinstance(wanted, _MAPPING) and wanted
            for name, operand in wanted.items() if has_operators else [("$eq", wanted)]:
                parts.append(_condition(key, name, operand))
        elif choice("a way to join conditions", key, _JOINS) == "$not":
            if not isinstance(wanted, Mapping):
                raise InvalidInputError("$not takes one filter, which is a dict. To join conditions, use $and or $or.")
            parts.append(Not(parse(wanted, depth + 1)))
        elif isinstance(wanted, list | tuple):
            groups = tuple(parse(part, depth + 1) for part in wanted)
            parts += [test for group in groups for test in group.parts] if key == "$and" else [Group(False, groups)]
        else:
            raise InvalidInputError(f"{key} takes a list of conditions, not {type(wanted).__name__}.")
    return Group(True, tuple(parts))


def require_condition(where: Any) -> None:
    """For a delete: a filter that was left empty by mistake would take every point."""
    if where is None or _is_empty(parse(where)):
        raise InvalidInputError("The filter is empty, or has an empty part. To delete every point, name their ids.")


def _is_empty(condition: Condition) -> bool:
    if isinstance(condition, Group) and condition.parts:
        return (all if condition.every else any)(map(_is_empty, condition.parts))
    return not condition.tests() and condition.matches(None)


def _condition(field: str, name: str, operand: Any) -> Condition:
    if name not in _OPERATORS:
        path = "" if str(name).startswith("$") else f"; a nested field is written {f'{field}.{name}'!r}"
        choice(f"an operator (under {field!r} in `where`{path})", name, _OPERATORS)
    if name == "$exists":
        if not isinstance(operand, bool | np.bool_):
            raise InvalidInputError(f"$exists (under {field!r}) takes True or False, not {operand!r}.")
        return Test(field, name) if operand else Not(Test(field, name))
    if name == "$contains":
        if not isinstance(operand, str):
            raise InvalidInputError(f"$contains (under {field!r}) takes a text, not {operand!r}.")
        return Test(field, name, (TEXT, operand))
    if name in ORDERS:
        if (bound := _value(field, operand))[0] < NUMBER:
            raise InvalidInputError(f"{name} (under {field!r}) takes a number or a text, or a time, not {operand!r}.")
        return Test(field, name, bound) if bound[1] == bound[1] else Test(field, "$in", frozenset())  # NaN: nothing
    if name in ("$eq", "$ne"):
        operand = [operand]
    elif isinstance(operand, Mapping | bytearray) or not is_collection(operand):
        raise InvalidInputError(f"{name} (under {field!r}) takes a list, not {type(operand).__name__}.")
    else:
        operand = from_frame(operand)
    values = [_value(field, value) for value in operand]
    test = Test(field, "$in", frozenset([value for value in values if value[1] == value[1]]))
    return Not(test) if name in ("$ne", "$nin") else test


def _value(field: str, value: Any) -> Value:
    if (kind := _KINDS.get(type(value))) is not None:
        return kind, value
    if isinstance(value, datetime | np.datetime64):
        try:
            value = plain_time(value)
        except TypeError as error:
            raise InvalidInputError(f"The condition on {field!r} compares with {error}.") from None
    elif isinstance(value, np.generic) and value.dtype.kind != "m":  # as a number, a duration loses its unit
        value = value.item()
    for plain, kind in _KINDS.items():
        if isinstance(value, plain):
            return kind, value
    if typed := _typed(value):
        return typed
    raise InvalidInputError(
        f"The condition on {field!r} compares with a {type(value).__name__}, but takes a number, text, bytes, bool, "
        "time, date, UUID or None. For one of several, use $in."
    )


def from_json(where: Any) -> Any:
    """A `where` from a format that has only text for times, dates and UUIDs. Such a text stands for those too."""
    parse(where)
    parts: list[Any] = []
    for key, wanted in where.items():
        if key in _JOINS:
            parts.append({key: from_json(wanted) if key == "$not" else list(map(from_json, wanted))})
            continue
        for name, operand in (wanted if isinstance(wanted, Mapping) else {"$eq": wanted}).items():
            if name in ORDERS and len(bounds := _readings(operand)) > 1:
                parts.append({"$or": [{key: {name: bound}} for bound in bounds]})
            elif name in ("$eq", "$in", "$ne", "$nin"):
                values = [each for value in (operand if "in" in name else [operand]) for each in _readings(value)]
                parts.append({key: {"$in" if name in ("$eq", "$in") else "$nin": values}})
            else:
                parts.append({key: {name: operand}})
    return {"$and": parts}


def _readings(value: Any) -> list[Any]:
    """A bare date is also its midnight: on the clock of a naive time, and in UTC for one with an offset."""
    with suppress(ValueError):
        if isinstance(value, str) and _ISO_DATE.match(value):
            time = datetime.fromisoformat(value)
            return [value, time.date(), time, time.replace(tzinfo=UTC)] if _ISO_DATE.fullmatch(value) else [value, time]
        if isinstance(value, str) and value.count("-") == 4:
            return [value, UUID(value)]
    return [value]

"""The documented meaning of `where`, in plain Python, and values that are awkward for an index of fields."""

import operator
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from math import inf, nan
from uuid import UUID

ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}

# Values on each side of what a key of the index can hold exactly.
NUMBERS = [0, -0.0, 1, 1.0, -1, 0.1, 0.5, 2**53, 2**53 + 1, 2.0**53 + 2, -(2**53) - 1, 2**64 - 1, inf, -inf, nan]
TEXTS = ["", "1", "a", "a\0", "a\0b", "a\1", "ab", "é", "\ud800", "\uffff", "😀", "x" * 450 + "b"]
TEXTS += ["x" * n for n in (399, 400, 401, 600)]
PLAIN = [*NUMBERS, *TEXTS, b"", b"a", b"a\0", b"\xff"]
DECIMALS = [Decimal(text) for text in ("1.00", "0.1", "0.10000000000000001", "-0", "1e400", "Infinity", "NaN")]
NOON = datetime(2024, 5, 1, 12)
TIMES = [
    *(NOON, NOON + timedelta(microseconds=1), datetime.min, datetime.max, NOON.date(), date.min),
    NOON.replace(tzinfo=UTC),
    NOON.replace(hour=14, tzinfo=timezone(timedelta(hours=2))),  # the same instant
    NOON.replace(hour=13, tzinfo=timezone(timedelta(hours=2))),  # an earlier one, at a later hour
    datetime.min.replace(tzinfo=timezone(timedelta(hours=5))),
]
ORDERED = [*PLAIN, *DECIMALS, *TIMES, UUID(int=0), UUID(int=2**128 - 1)]
VALUES = [None, True, False, *ORDERED]


def kind(value):
    if type(value) is datetime:
        return "naive" if value.tzinfo is None else "instant"
    return "number" if type(value) in (int, float, Decimal) else type(value)


def reached(value, steps):
    """Everything at the end of a path. The key that spells the most steps, and leads somewhere, wins."""
    if isinstance(value, list):
        return [found for member in value for found in reached(member, steps)]
    for count in range(len(steps), 0, -1) if isinstance(value, dict) else ():
        key, rest = ".".join(steps[:count]), steps[count:]
        if key in value and (found := reached(value[key], rest) if rest else [value[key]]):
            return found
    return []


def passes(found, name, operand):
    if name == "$exists":
        return bool(found) == operand
    offered = [member for value in found for member in (value if isinstance(value, list) else [value])]
    compare = operator.contains if name == "$contains" else ORDERS.get(name, operator.eq)
    operands = operand if name in ("$in", "$nin") else [operand]
    met = any(kind(a) == kind(b) and a == a and b == b and compare(a, b) for a in offered for b in operands)
    return met != (name in ("$ne", "$nin"))


def holds(payload, where):
    def entry(field, wanted):
        if field == "$not":
            return not holds(payload, wanted)
        if field in ("$and", "$or"):
            return (all if field == "$and" else any)(holds(payload, part) for part in wanted)
        found = reached(payload, field.split(".")) if isinstance(payload, dict) else []
        return all(passes(found, *test) for test in (wanted if isinstance(wanted, dict) else {"$eq": wanted}).items())

    return all(entry(*each) for each in where.items())

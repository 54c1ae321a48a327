"""Times, dates, UUIDs and decimals in msgpack, which has no types for them.

They share one extension type. Its data is a signature, a letter for the type, and the value as text. Payloads may hold
extension types of the user's own, with any code, and the signature tells ours from those.
"""

from collections.abc import Callable
from contextlib import suppress
from datetime import MAXYEAR, MINYEAR, date, datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
from msgpack import ExtType

CODE = 76
SIGNATURE = b"\xf5lsh\x9c"


def plain_time(value: datetime | np.datetime64) -> datetime | None:
    """pandas' or NumPy's time as Python's, to the microsecond. `NaT` is None."""
    if value != value:
        return None
    # Through years first, since NumPy overflows silently on the way to a finer unit.
    year = value.year if isinstance(value, datetime) else 1970 + int(value.astype("M8[Y]").astype(np.int64))
    if not MINYEAR <= year <= MAXYEAR:
        raise TypeError(f"a time outside the years {MINYEAR} to {MAXYEAR}")
    if isinstance(value, datetime):
        return datetime.combine(datetime.date(value), datetime.timetz(value))
    time: datetime = value.astype("M8[us]").item()
    return time


def encode(value: date | UUID | Decimal) -> ExtType:
    if isinstance(value, datetime):
        zone = getattr(value.tzinfo, "key", None)  # without it, a time in a repeated hour would not come back equal
        text = f"t{value.isoformat()}[{zone}]" if zone else f"t{value.isoformat()}"
    elif isinstance(value, date):
        text = f"d{date.isoformat(value)}"
    else:
        text = f"u{value.hex}" if isinstance(value, UUID) else f"n{Decimal(value)}"
    return ExtType(CODE, SIGNATURE + text.encode())


def decode(code: int, data: bytes) -> Any:
    if code == CODE and data.startswith(SIGNATURE):
        with suppress(LookupError, ValueError, ArithmeticError):
            text = data[len(SIGNATURE) :].decode()
            return _PARSERS[text[0]](text[1:])
    return ExtType(code, data)


def _time(text: str) -> datetime:
    """In its named zone, if this machine knows that and gives it the stored offset."""
    stamp, _, zone = text.partition("[")
    time = datetime.fromisoformat(stamp)
    if zone:
        from zoneinfo import ZoneInfo  # slow to import

        with suppress(LookupError, ValueError, OSError):
            for fold in (0, 1):
                if (zoned := time.replace(tzinfo=ZoneInfo(zone[:-1]), fold=fold)).utcoffset() == time.utcoffset():
                    return zoned
    return time


_PARSERS: dict[str, Callable[[str], Any]] = {"t": _time, "d": date.fromisoformat, "u": UUID, "n": Decimal}

"""The checks that all sketches share."""

import secrets
from typing import Any

from lshstore.common.limits import MAX_PARAMETER_BYTES
from lshstore.common.settings import whole
from lshstore.errors import InvalidInputError


def seed_of(seed: Any) -> int:
    return secrets.randbits(64) if seed is None else whole("seed", seed, 0, 2**64 - 1)


def log_ready(n: Any) -> int:
    """A number of points. Bounds such as 1/n³ say nothing at 1, so that counts as 2."""
    return max(2, whole("n", n, 1, 2**63 - 1))


def require_room(what: str, size: float, advice: str) -> None:
    """Refuse before allocating: a system that overcommits would grant the memory, and kill the process later."""
    if size > MAX_PARAMETER_BYTES:
        raise InvalidInputError(
            f"{what} would take {size / 2**30:.3g} GiB, over the limit of {MAX_PARAMETER_BYTES >> 30}. {advice}."
        )

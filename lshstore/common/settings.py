"""An index's settings: what the user asked for, checked, and what was planned from it."""

import math
import numbers
import re
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from lshstore.common import limits, registry
from lshstore.common.packed import Array
from lshstore.errors import InvalidInputError

DEFAULT_DELTA = 0.1
DEFAULT_SIZE = 1_000_000
# These say what a point is, so a rebuild cannot change them.
POINT_OPTIONS = ("metric", "dim", "dtype", "shingle", "p", "facets", "places")

_DTYPES = ("float32", "float16", "uint8")
_WITHOUT_DIM = ("edit", "jaccard")
_DEFAULTS = {"shingle": "char:5"}
_MAX_RUNGS = 40
_OUTGROWN = 4  # times the size that the tables were planned for
_MOST_UNSEEN = 10_000  # points. Among fewer, even a plan from guessed distances answers quickly.


@dataclass(frozen=True, eq=False)
class Settings:
    metric: str
    dim: int | None = None  # None until the first point tells
    r: float | None = None
    c: float = 2.0
    delta: float | None = None  # None: 0.1, unless `tables` and `hashes` are both given
    family: str | None = None
    tables: int | None = None
    hashes: int | None = None
    expected_size: int = DEFAULT_SIZE
    textbook: bool = False
    r_max: float | None = None
    filterable: list[str] = field(default_factory=list)
    shingle: str | None = None
    p: float | None = None
    facets: Array | None = None
    dtype: str | None = None
    seed: int | None = None

    # Planned. A rung is one radius's tables: see Family.stored. There are none while the index only scans.
    rungs: list[dict[str, Any]] = field(default_factory=list)
    rotation: dict[str, Any] | None = None  # the adaptive family's
    planned_from: int = 0  # how many points the plan saw, added to those that the plans before it saw
    embedding: dict[str, Any] | None = None  # under norm and transport: what their `embedding_of` gave

    @property
    def places(self) -> Array | None:
        """An option that is kept in `embedding`, since format 1 has no field for it."""
        return self.embedding.get("places") if self.embedding else None

    @property
    def family_name(self) -> str:
        offered = registry.METRICS[self.metric]
        random = self.r is not None or self.tables or self.hashes or registry.ADAPTIVE not in offered
        return self.family or (offered[0] if random else registry.ADAPTIVE)

    @property
    def is_plan_fixed(self) -> bool:
        """Whether the user has had a say in the size of the tables."""
        return bool(self.tables or self.hashes or self.textbook)

    def is_plan_stale(self, points: int) -> bool:
        """Whether a random family's tables were planned for far fewer points, or without a look at any."""
        unseen = not self.planned_from and points > _MOST_UNSEEN
        return any(unseen or points > _OUTGROWN * rung["size"] for rung in self.rungs)

    @property
    def miss_rate(self) -> float:
        return DEFAULT_DELTA if self.delta is None else self.delta

    @property
    def radii(self) -> list[float]:
        """r, 2r, 4r, ... and last `r_max`."""
        radii = [] if self.r is None else [self.r]
        while self.r_max and radii[-1] < self.r_max:
            radii.append(min(2 * radii[-1], self.r_max))
        return radii

    def options(self) -> dict[str, Any]:
        """The arguments of `create` that ask for these settings."""
        options = {name: getattr(self, name) for name in OPTIONS}
        return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in options.items()}


OPTIONS = (*(f.name for f in fields(Settings)[:-4]), "places")


def whole(name: str, value: Any, least: int, most: int) -> int:
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, numbers.Integral)):
        raise InvalidInputError(f"`{name}` must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        raise InvalidInputError(f"`{name}` must be from {least:,} to the limit of {most:,}, not {value}.")
    return int(value)


def real(name: str, value: Any, low: float, high: float = math.inf, *, ends: str = "[)") -> float:
    """`value` as a float, if it is in the interval."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = math.nan if isinstance(value, int) and value.bit_length() > 1000 else float(value)
        if low < number < high or (number == low and ends[0] == "[") or (number == high and ends[1] == "]"):
            return number
    above = f"at least {low:g}" if ends[0] == "[" else f"more than {low:g}"
    under = "" if high == math.inf else f" and at most {high:g}" if ends[1] == "]" else f" and less than {high:g}"
    raise InvalidInputError(f"`{name}` must be a number that is {above}{under}, not {value!r}.")


def checked(**given: Any) -> Settings:
    """Settings from a user's options. None stands for an option's default."""
    given = {name: value for name, value in given.items() if value is not None or name == "metric"}
    for name in given:
        registry.choice("a setting", name, OPTIONS)
    metric = registry.choice("a metric", given["metric"], tuple(registry.METRICS))
    checks: dict[str, Callable[[Any], Any]] = {
        "dim": lambda value: whole("dim", value, 1, limits.MAX_DIM),
        "r": lambda value: real("r", value, 0),
        "c": lambda value: real("c", value, 1),
        "delta": lambda value: real("delta", value, 0, 1),
        "family": lambda value: registry.choice(f"a family for {metric}", value, registry.METRICS[metric]),
        "tables": lambda value: whole("tables", value, 1, limits.MAX_TABLES),
        "hashes": lambda value: whole("hashes", value, 1, limits.MAX_HASHES),
        "expected_size": lambda value: whole("expected_size", value, 1, 2**63 - 1),
        "textbook": bool,
        "r_max": lambda value: real("r_max", value, 0, ends="()"),
        "filterable": _field_names,
        "shingle": _shingle,
        "p": lambda value: real("p", value, 1, 2, ends="[]"),
        "facets": lambda value: _matrix("facets", value, "facet"),
        "places": _places,
        "dtype": _dtype,
        "seed": lambda value: whole("seed", value, 0, 2**64 - 1),
    }
    values = {name: checks[name](value) if name in checks else value for name, value in given.items()}
    _fit_metric(metric, values)
    if "facets" in values:
        values["embedding"] = registry.metric_class(metric).embedding_of(values["facets"])
    values.setdefault("seed", secrets.randbits(63))
    if "places" in values:
        values["embedding"] = registry.metric_class(metric).embedding_of(values.pop("places"), values["seed"])
    settings = Settings(**values)
    _check_tables(settings)
    return settings


def _fit_metric(metric: str, values: dict[str, Any]) -> None:
    for option, owner in (("shingle", "jaccard"), ("p", "minkowski"), ("facets", "norm"), ("places", "transport")):
        if option in values and metric != owner:
            raise InvalidInputError(f"`{option}` belongs to the metric {owner}, not {metric}.")
        if option not in values and metric == owner and values.setdefault(option, _DEFAULTS.get(option)) is None:
            raise InvalidInputError(f"The metric {metric} needs `{option}`.")
    if metric in _WITHOUT_DIM and "dim" in values:
        raise InvalidInputError(f"Points under {metric} have no fixed length. Leave out `dim`.")
    if metric not in (*_WITHOUT_DIM, "hamming", "ulam"):
        values.setdefault("dtype", "float32")
    elif "dtype" in values:
        raise InvalidInputError(f"`dtype` is for vectors, and points under {metric} are not. Leave it out.")
    if "facets" in values and values.setdefault("dim", values["facets"].shape[1]) != values["facets"].shape[1]:
        raise InvalidInputError(f"`facets` has {values['facets'].shape[1]} columns, but `dim` is {values['dim']}.")
    if "places" in values and values.setdefault("dim", len(values["places"])) != len(values["places"]):
        raise InvalidInputError(f"`places` has {len(values['places'])} rows, but `dim` is {values['dim']}.")
    if metric == "dot" and "r" in values:
        raise InvalidInputError("The metric dot has no radius. Leave out `r`, or use cosine.")


def _check_tables(settings: Settings) -> None:
    if settings.family_name == registry.ADAPTIVE and settings.is_plan_fixed:
        raise InvalidInputError("`tables`, `hashes` and `textbook` are for the random families. Give `r` and use one.")
    if settings.delta == 0 and (settings.metric != "hamming" or settings.r is None):
        raise InvalidInputError("`delta` may be 0 only under hamming, with an `r`. Give one above 0, such as 1e-6.")
    if settings.delta == 0 and settings.is_plan_fixed:
        raise InvalidInputError("`delta`=0 chooses its own tables. Leave out `tables`, `hashes` and `textbook`.")
    if settings.textbook and (settings.r is None or settings.tables or settings.hashes):
        raise InvalidInputError("`textbook` chooses `tables` and `hashes` from `r`. Give `r`, and neither of those.")
    if settings.r_max is not None and not (settings.r and settings.r <= settings.r_max <= settings.r * 2**_MAX_RUNGS):
        raise InvalidInputError(f"`r_max` needs an `r` above 0, and must be from r to r × 2^{_MAX_RUNGS}.")


def _field_names(value: Any) -> list[str]:
    found = [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)
    if not all(isinstance(name, str) and name and not name.startswith("$") for name in found):
        raise InvalidInputError(f"`filterable` must list payload fields by name, not {value!r}.")
    if len(found) > limits.MAX_FILTERABLE:
        raise InvalidInputError(f"`filterable` lists more fields than the limit of {limits.MAX_FILTERABLE}.")
    return sorted({str(name) for name in found})


def _shingle(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"(char|word):[1-9][0-9]{0,2}", value):
        raise InvalidInputError(f"`shingle` must be 'char:N' or 'word:N', with N from 1 to 999, not {value!r}.")
    return value


def _matrix(name: str, value: Any, row: str) -> Array:
    try:
        matrix = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        matrix = matrix.astype(np.float64, order="C") if matrix.dtype.kind in "biufO" else np.empty(0)
    except (TypeError, ValueError, OverflowError):
        matrix = np.empty(0)
    if matrix.ndim == 1 and name == "places":  # on a line
        matrix = matrix[:, None]
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise InvalidInputError(f"`{name}` must be a matrix of finite numbers, with a row for each {row}.")
    if matrix.nbytes > limits.MAX_PARAMETER_BYTES:
        raise InvalidInputError(f"`{name}` is over the limit of {limits.MAX_PARAMETER_BYTES >> 30} GiB.")
    return matrix


def _places(value: Any) -> Array:
    if max((places := _matrix("places", value, "weight")).shape) > limits.MAX_PLACES:
        raise InvalidInputError(
            f"`places` has the shape {places.shape}, over the limit of {limits.MAX_PLACES:,} rows (`dim`) or columns."
        )
    return places


def _dtype(value: Any) -> str:
    try:
        value = np.dtype(value).name
    except (TypeError, ValueError):
        value = str(value)
    return registry.choice("a `dtype` that points can be stored in", value, _DTYPES)

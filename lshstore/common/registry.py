"""The registry: which metrics and families exist, and where each is implemented.

It imports none of them, so that `--help` and `stats` need not load the compiler.
"""

from difflib import get_close_matches
from importlib import import_module
from typing import Any

from lshstore.errors import InvalidInputError

ADAPTIVE = "adaptive"

# Each metric's families. The first is the one planned for a radius.
METRICS: dict[str, tuple[str, ...]] = {
    "cosine": ("hyperplane", "cross-polytope", ADAPTIVE),
    "dot": (ADAPTIVE,),
    "edit": ("minhash",),
    "euclidean": ("p-stable", "ball-lattice", "carved", "cross-polytope", ADAPTIVE),
    "hamming": ("bit-sampling", ADAPTIVE),
    "jaccard": ("minhash",),
    "manhattan": ("p-stable",),
    "minkowski": ("p-stable",),
    "norm": (ADAPTIVE,),
    "transport": ("p-stable",),
    "ulam": ("minhash",),
}

_METRIC_CLASSES = {
    "cosine": "cosine.Cosine",
    "dot": "dot.Dot",
    "edit": "edit.Edit",
    "euclidean": "lp.Euclidean",
    "hamming": "hamming.Hamming",
    "jaccard": "jaccard.Jaccard",
    "manhattan": "lp.Manhattan",
    "minkowski": "lp.Minkowski",
    "norm": "norm.Norm",
    "transport": "transport.Transport",
    "ulam": "ulam.Ulam",
}

_RANDOM_FAMILY_CLASSES = {
    "ball-lattice": "ball_lattice.BallLattice",
    "bit-sampling": "bit_sampling.BitSampling",
    "carved": "carved.Carved",
    "cross-polytope": "cross_polytope.CrossPolytope",
    "hyperplane": "hyperplane.Hyperplane",
    "minhash": "minhash.MinHash",
    "p-stable": "p_stable.PStable",
}

FAMILIES = (ADAPTIVE, *_RANDOM_FAMILY_CLASSES)


def metric_class(name: str) -> Any:
    return _load("metrics", _METRIC_CLASSES[name])


def family_class(name: str) -> Any:
    return _load("lsh.families", _RANDOM_FAMILY_CLASSES[name])


def _load(package: str, place: str) -> Any:
    module, name = place.split(".")
    return getattr(import_module(f"lshstore.{package}.{module}"), name)


def choice(what: str, value: object, known: tuple[str, ...]) -> str:
    """`value`, if it is one of `known`; otherwise an error that suggests the closest."""
    if isinstance(value, str) and value in known:
        return value
    close = get_close_matches(str(value).lower(), known, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    raise InvalidInputError(f"{value!r} is not {what}. {hint}Choose from {', '.join(known)}.")

"""John's ellipsoid: a linear map under which Euclidean distance is within √d of the norm max |⟨aᵢ, x⟩|.

For any weights uᵢ that sum to 1, Σ uᵢ⟨aᵢ, x⟩² is at most the squared norm, being a mean of what it is the largest of.
Khachiyan's iteration finds weights for which it is also at least about 1/d of it.
"""

import math
from typing import Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.errors import InvalidInputError

_TOLERANCE = 0.05  # it stops at a distortion of √(1.05·d)
_FLATTEST = 1e-10  # beyond this ratio of singular values, rounding decides whether the facets span
_ROUNDING = 1 + 1e-4
_RANGE = 1e-30, 1e30  # so that no product with a float32, nor its square, leaves float64


def weights_for(basis: Array) -> Array:
    """Khachiyan's iteration: move weight to the facet that sticks out most. `basis` has orthonormal columns."""
    count, dim = basis.shape
    weights, inverse = np.full(count, 1 / count), count * np.eye(dim)
    lengths = count * np.square(basis).sum(axis=1)  # squared, in the ellipsoid's own measure
    while (longest := lengths[facet := lengths.argmax()]) > dim * (1 + _TOLERANCE):
        step = min(0.5, (longest / dim - 1) / (longest - 1))  # in one dimension it would be 1
        pulled, share = inverse @ basis[facet], step / (1 - step + step * longest)
        inverse = (inverse - np.outer(share * pulled, pulled)) / (1 - step)
        lengths = (lengths - share * np.square(basis @ pulled)) / (1 - step)
        weights *= 1 - step
        weights[facet] += step
    return weights


def embedding_of(facets: Array) -> dict[str, Any]:
    """`map`, a float32 matrix, and `reach`, such that ‖x @ map‖² ≤ reach · (the norm of x)² for every x."""
    dim, units = facets.shape[1], abs(facets).max(axis=0)
    if ((units != 0) & ((units < _RANGE[0]) | (units > _RANGE[1]))).any():
        raise InvalidInputError(f"Scale `facets`: each column's largest must be from {_RANGE[0]:g} to {_RANGE[1]:g}.")
    # Each coordinate in its own unit, so that one in metres beside one in nanometres does not look flat.
    scaled = facets / np.where(units, units, 1)
    basis, spreads, _ = np.linalg.svd(scaled, full_matrices=False)
    if (rank := int((spreads > _FLATTEST * spreads[0]).sum())) < dim:
        raise InvalidInputError(
            f"`facets` span only {rank} of the {dim} dimensions, so they are no norm: different points would be at "
            "distance 0. Add facets, or drop coordinates."
        )
    root = np.asarray(np.linalg.qr(np.sqrt(weights_for(basis))[:, None] * scaled, mode="r"))
    exact = units[:, None] * root.T
    # Shrunk, so that no mapped coordinate is larger than the point's largest, and overflows.
    rounded = np.ldexp(exact, -math.ceil(math.log2(abs(exact).sum(axis=0).max()))).astype(np.float32, order="C")
    # From the map as it is stored, so that the bound allows for its rounding.
    stretch = np.linalg.norm(np.linalg.solve(root.T, rounded / units[:, None]), 2)
    return {"map": rounded, "reach": float(_ROUNDING * stretch**2)}

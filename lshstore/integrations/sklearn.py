"""A scikit-learn transformer that turns points into the graph of their nearest neighbours."""

import os
import shutil
import tempfile
import weakref
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

import lshstore
from lshstore.common import registry
from lshstore.common.limits import MAX_K
from lshstore.common.packed import Array
from lshstore.common.settings import whole
from lshstore.errors import InvalidInputError
from lshstore.storage.layout import DATA_FILE

try:
    from joblib import effective_n_jobs  # type: ignore[import-untyped, unused-ignore]
    from scipy import sparse
    from sklearn import get_config
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils._param_validation import Interval, StrOptions
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "lshstore.integrations.sklearn needs scikit-learn 1.6 or later. Install lshstore with its `sklearn` extra, "
        'or run: pip install "scikit-learn>=1.6"'
    ) from error

__all__ = ["NeighborsTransformer"]

_ALIASES = {"l2": "euclidean", "l1": "manhattan", "cityblock": "manhattan"}
_MODES = ("distance", "connectivity")


class _Temporary:
    """An index in a temporary folder, which goes when this does. It pickles as the index's content."""

    def __init__(self, content: bytes | None = None, **options: Any) -> None:
        folder = Path(tempfile.mkdtemp(prefix="lshstore-"))
        weakref.finalize(self, _remove, folder, os.getpid())
        if content is None:
            self.index = lshstore.create(folder, sync=False, **options)
        else:
            (folder / DATA_FILE).write_bytes(content)
            self.index = lshstore.open(folder, sync=False)

    def __reduce__(self) -> tuple[Any, ...]:
        # The file, not the points: a copy then gives the very same answers, and need not build its tables again.
        with tempfile.TemporaryDirectory(prefix="lshstore-") as folder:
            self.index.backup(folder)
            return _Temporary, (Path(folder, DATA_FILE).read_bytes(),)


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave its parent's index alone
        shutil.rmtree(folder, ignore_errors=True)


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """As scikit-learn's `KNeighborsTransformer`, but approximate, with the fitted points in a temporary index.

    Args:
        n_neighbors: Neighbours for each row. In "distance" mode there is one more, since a point is its own nearest.
        metric: `euclidean` (`l2`), `cosine`, `manhattan` (`l1`, `cityblock`) or `minkowski`.
        mode: "distance" puts distances in the graph, and "connectivity" ones.
        p: For `minkowski`: from 1 to 2.
        recall: The least share of the neighbours, on average, that are the true ones. 1 is exact.
        n_jobs: Threads that search. None is one, unless joblib says otherwise, and -1 is all cores.
        random_state: Makes the index, and so the graph, repeatable.

    Attributes:
        n_samples_fit_: How many points were fitted, which is the number of the graph's columns.
        effective_metric_: The metric's name in lshstore.
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "n_neighbors": [Interval(Integral, 1, None, closed="left")],
        "metric": [StrOptions({"euclidean", "cosine", "manhattan", "minkowski", *_ALIASES})],
        "mode": [StrOptions(set(_MODES))],
        "p": [Interval(Real, 1, 2, closed="both")],
        "recall": [Interval(Real, 0, 1, closed="right")],
        "n_jobs": [Integral, None],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        n_neighbors: int = 5,
        metric: str = "euclidean",
        *,
        mode: str = "distance",
        p: float = 2,
        recall: float = 0.9,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_neighbors, self.metric, self.mode, self.p = n_neighbors, metric, mode, p
        self.recall, self.n_jobs, self.random_state = recall, n_jobs, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Index the rows of X, as float32. `y` is ignored."""
        self._validate_params()
        points = validate_data(self, X, accept_sparse="csr")
        metric = _ALIASES.get(self.metric, self.metric)
        if metric == "minkowski":
            metric = {1.0: "manhattan", 2.0: "euclidean"}.get(self.p, metric)
        count, dim = points.shape
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        p = self.p if metric == "minkowski" else None
        fitted = _Temporary(metric=metric, dim=dim, p=p, expected_size=count, seed=seed)
        fitted.index.insert_many(points)  # ids count up from 0, so they are the rows' numbers
        self._fitted, self.effective_metric_ = fitted, metric
        self.n_samples_fit_ = self._n_features_out = count
        return self

    def transform(self, X: Any) -> Any:
        """A CSR matrix with a row for each of X's and a column for each fitted point, each row nearest first."""
        return self.kneighbors_graph(X, self.n_neighbors + (self.mode == "distance"), self.mode)

    def kneighbors(self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True) -> Any:
        """The distances and numbers of each row's nearest fitted points. Without X: each fitted point's others."""
        check_is_fitted(self)
        k = whole("n_neighbors", self.n_neighbors if n_neighbors is None else n_neighbors, 1, MAX_K)
        points = None if X is None else validate_data(self, X, accept_sparse="csr", reset=False)
        if k + (X is None) > self.n_samples_fit_:
            raise InvalidInputError(
                f"Expected n_neighbors {'<' if X is None else '<='} n_samples_fit, but n_neighbors = {k}, "
                f"n_samples_fit = {self.n_samples_fit_}."
            )
        distances, numbers = self._search(points, k + (X is None))
        if X is None:
            own = numbers == np.arange(len(numbers))[:, None]
            own[~own.any(axis=1), -1] = True  # copies of the point crowded it out
            distances, numbers = distances[~own].reshape(-1, k), numbers[~own].reshape(-1, k)
        return (distances, numbers) if return_distance else numbers

    def kneighbors_graph(self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity") -> Any:
        """`kneighbors` as a CSR matrix, of distances or of ones."""
        registry.choice("a mode", mode, _MODES)
        distances, numbers = self.kneighbors(X, n_neighbors)
        rows, k = numbers.shape
        values = distances.ravel() if mode == "distance" else np.ones(rows * k)
        kind = sparse.csr_array if get_config().get("sparse_interface") == "sparray" else sparse.csr_matrix
        graph = sparse.csr_matrix((values, numbers.ravel(), np.arange(rows + 1) * k), (rows, self.n_samples_fit_))
        return kind(graph)  # only the matrix narrows its indices to the 32 bits that scikit-learn's solvers need

    def _search(self, points: Any, k: int) -> tuple[Array, Array]:
        """The neighbours of `points`, or of the fitted ones."""
        index = self._fitted.index
        queries = (item.point for item in index.items()) if points is None else points
        distances, numbers = index.query_arrays(queries, k, recall=self.recall, threads=effective_n_jobs(self.n_jobs))
        return distances, numbers

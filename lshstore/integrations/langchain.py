"""A LangChain vector store on an index."""

import re
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

import lshstore
from lshstore.common import filters, registry
from lshstore.common.payloads import Id, is_collection
from lshstore.common.settings import real
from lshstore.engine.arguments import Where
from lshstore.engine.handle import StrPath
from lshstore.errors import IndexNotFoundError, InvalidInputError
from lshstore.index import Index, handle_of
from lshstore.results import Hit, Item

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores import VectorStore
    from langchain_core.vectorstores.utils import maximal_marginal_relevance
except ImportError as error:
    raise ImportError(
        "lshstore.integrations.langchain needs LangChain. Install lshstore with its `langchain` extra, or run: "
        "pip install langchain-core"
    ) from error

__all__ = ["LSHStore"]

# A payload is the metadata, so that filters name its fields directly, and the text under a key that they cannot name.
_TEXT = "$text"
_METRICS = ("cosine", "dot", "euclidean", "manhattan", "minkowski")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_LIKE_A_FILTER = re.compile("filter|where|expr")
_NOT_GIVEN: Any = object()  # `delete(filter=None)` is more likely a slip than a wish to remove everything

Filter = Where | Callable[[Document], bool]


class LSHStore(VectorStore):
    """Documents and their embeddings in the index at `path`, which is made if it is not there.

    Args:
        path: The index's folder.
        embedding: What turns texts into vectors.
        metric: `cosine`, `dot`, `euclidean`, `manhattan` or `minkowski`. Left out: the index's own, or `cosine`.
        options: Those of `lshstore.create`, such as `filterable`. An index that exists must agree with them.

    Every search takes `recall`, `exact`, `among`, `exclude` and `filter`: `Index.query`'s `where` on the metadata, or
    a function of a `Document`. It ignores options that are meant for other searches or stores, such as `fetch_k`.
    """

    def __init__(self, path: StrPath, embedding: Embeddings, *, metric: str | None = None, **options: Any) -> None:
        if metric is None:
            with suppress(IndexNotFoundError), lshstore.open(path, readonly=True) as existing:
                metric = handle_of(existing).settings().options()["metric"]
        self._metric = registry.choice("a metric for embeddings", metric or "cosine", _METRICS)
        self._index = lshstore.create(path, self._metric, **{"exist_ok": True, **options})
        self._embedding = embedding

    @property
    def embeddings(self) -> Embeddings:
        """What turns texts into vectors."""
        return self._embedding

    @property
    def index(self) -> Index:
        """The index itself, for `stats`, `backup`, `compact` and `close`."""
        return self._index

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **options: Any,
    ) -> Self:
        """A store with these texts added. `options` are the constructor's, and must include `path`."""
        if "path" not in options:
            raise InvalidInputError("LSHStore needs `path`, the folder for its index.")
        store = cls(embedding=embedding, **options)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **_: Any,  # LangChain's indexing passes a `batch_size`
    ) -> list[str]:
        """Embed and store texts, all or none, and return their ids. A document with the same id is replaced."""
        if isinstance(texts, str):
            raise InvalidInputError("Expected a collection of texts, but got one str.")
        texts, given = list(texts), [] if ids is None else _listed(ids)
        for name, values in (("metadatas", metadatas), ("ids", given)):
            if values and len(values) != len(texts):
                raise InvalidInputError(f"There are {len(texts)} texts, but {len(values)} `{name}`.")
        named = [str(uuid.uuid4() if id is None or id == "" else id) for id in given or [None] * len(texts)]
        fields = [metadata or {} for metadata in metadatas or [{}] * len(texts)]
        if any(_TEXT in metadata for metadata in fields):
            raise InvalidInputError(f"The metadata key {_TEXT!r} is taken by the document's text. Rename it.")
        if rows := {id: row for row, id in enumerate(named)}:  # the last with an id replaces those before it
            vectors = self._embedding.embed_documents([texts[row] for row in rows.values()])
            payloads = [{**fields[row], _TEXT: texts[row]} for row in rows.values()]
            self._index.insert_many(vectors, list(rows), payloads, replace=True)
        return named

    def delete(self, ids: list[str] | None = None, *, filter: Filter = _NOT_GIVEN, **unknown: Any) -> bool:
        """Remove the documents that have these ids, or match `filter`, or both. With neither, it removes all."""
        if unknown:  # a condition that was ignored would delete everything
            raise InvalidInputError(f"`delete` takes only `ids` and `filter`, not `{next(iter(unknown))}`.")
        index, filtered = self._index, filter is not _NOT_GIVEN and not (filter is None and ids is not None)
        if filtered and not callable(filter):
            filters.require_condition(filter)
        with index.transaction():
            if ids is None and filtered and isinstance(filter, Mapping):
                index.delete_where(filter)
                return True
            doomed = list(index) if ids is None else self._stored_ids(ids)
            if filtered:
                items = index.items() if ids is None else index.get_many(doomed, missing_ok=True)
                if callable(filter):
                    doomed = [item.id for item in items if filter(_document(item))]
                else:
                    matches = filters.parse(filter).matches
                    doomed = [item.id for item in items if matches(item.payload)]
            index.delete_many(doomed, missing_ok=True)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """The documents that have these ids. Unknown ids are left out."""
        return [_document(item) for item in self._index.get_many(self._stored_ids(ids), missing_ok=True)]

    def _stored_ids(self, ids: Any) -> list[Id]:
        """A document's id is a text. Only a point that was stored by other means has an integer for it."""
        texts = [str(id) for id in _listed(ids)]
        return [int(text) if _INTEGER.fullmatch(text) and text not in self._index else text for text in texts]

    def _hits(
        self, vector: list[float], k: int, options: dict[str, Any], points: bool = False
    ) -> list[tuple[Hit, Any]]:
        """Each with its point, if those are asked for."""
        filter = options.get("filter")
        if names := [name for name in options if name != "filter" and _LIKE_A_FILTER.search(name)]:
            # Ignoring it would show the documents that it should hide.
            raise InvalidInputError(f"A search takes its condition as `filter`, not as `{names[0]}`.")
        own: dict[str, Any] = {name: options[name] for name in ("recall", "exact") if name in options}
        own |= {name: self._stored_ids(options[name]) for name in ("among", "exclude") if options.get(name) is not None}
        asked = k
        while True:
            hits = self._index.query(vector, asked, where=None if callable(filter) else filter, points=points, **own)
            found = list(zip(hits, hits.points if points else hits, strict=True))
            if callable(filter):
                found = [(hit, point) for hit, point in found if filter(_document(hit))]
            if len(found) >= k or len(hits) < asked:
                return found[:k]
            asked *= 4

    def similarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        """The k documents nearest to a text, nearest first."""
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, **options)

    def similarity_search_by_vector(self, embedding: list[float], k: int = 4, **options: Any) -> list[Document]:
        """The k documents nearest to a vector, nearest first."""
        return [_document(hit) for hit, _ in self._hits(embedding, k, options)]

    def similarity_search_with_score(self, query: str, k: int = 4, **options: Any) -> list[tuple[Document, float]]:
        """`similarity_search`, with each document's distance: less is nearer."""
        return self.similarity_search_with_score_by_vector(self._embedding.embed_query(query), k, **options)

    def similarity_search_with_score_by_vector(
        self, embedding: list[float], k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """`similarity_search_with_score` for a vector."""
        return [(_document(hit), hit.distance) for hit, _ in self._hits(embedding, k, options)]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        if self._metric == "cosine":
            return lambda distance: max(0.0, 1 - distance)
        if self._metric == "dot":
            return lambda distance: min(1.0, max(0.0, -distance))
        return lambda distance: 1 / (1 + distance)

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """k of the `fetch_k` nearest documents, chosen to differ: most with `lambda_mult` 0, not at all with 1."""
        vector = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(vector, k, fetch_k, lambda_mult, **options)

    def max_marginal_relevance_search_by_vector(
        self, embedding: list[float], k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """`max_marginal_relevance_search` for a vector."""
        weight = real("lambda_mult", lambda_mult, 0, 1, ends="[]")
        found = self._hits(embedding, max(k, fetch_k), options, points=True)
        vectors = [point.tolist() for _, point in found]
        return [_document(found[i][0]) for i in maximal_marginal_relevance(np.array(embedding), vectors, weight, k)]


def _listed(ids: Any) -> list[Any]:
    if not is_collection(ids):
        raise InvalidInputError(f"Expected a collection of ids, but got one {type(ids).__name__}.")
    return list(ids)


def _document(found: Hit | Item) -> Document:
    """Points that were stored by other means have no text."""
    metadata = dict(found.payload) if isinstance(found.payload, dict) else {}
    return Document(id=str(found.id), page_content=metadata.pop(_TEXT, ""), metadata=metadata)

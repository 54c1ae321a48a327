import math
import uuid
from datetime import datetime

import numpy as np
import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_tests.integration_tests import VectorStoreIntegrationTests

from lshstore import IndexExistsError, InvalidInputError
from lshstore.integrations.langchain import LSHStore


@pytest.mark.asyncio  # half of the inherited tests are coroutines, and carry no mark
@pytest.mark.filterwarnings("ignore:.*but it is not an async function")
class TestLangChainsOwnSuite(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, tmp_path):
        store = LSHStore(tmp_path / "store.lsh", self.get_embeddings(), sync=False)
        with store.index:
            yield store
            assert store.index.check() == []


class Angles(Embeddings):
    """A text is an angle in degrees, and its vector that point of the unit circle."""

    def embed_query(self, text):
        return [math.cos(math.radians(float(text))), math.sin(math.radians(float(text)))]

    def embed_documents(self, texts):
        return [self.embed_query(text) for text in texts]


TEXTS = ["10", "11", "12", "-60", "180"]


@pytest.fixture
def make_store(tmp_path):
    def make(**options):
        metadatas = [{"year": 2020 + i, "text": "theirs"} for i in range(len(TEXTS))]
        return LSHStore.from_texts(TEXTS, Angles(), metadatas, ids=list("abcde"), path=tmp_path / "s.lsh", **options)

    return make


def texts(documents):
    return [document.page_content for document in documents]


@pytest.mark.parametrize("filterable", [None, ["year"]])
def test_a_filter_is_on_the_metadata(make_store, filterable):
    store = make_store(filterable=filterable)
    assert texts(store.similarity_search("0", 2, filter={"year": {"$gte": 2022}})) == ["12", "-60"]
    retriever = store.as_retriever(search_kwargs={"filter": {"year": 2024}, "exact": True})
    assert retriever.invoke("0") == [Document("180", id="e", metadata={"year": 2024, "text": "theirs"})]


@pytest.mark.parametrize(
    ("metric", "distances", "relevance"),
    [
        ("cosine", [0.5, 2], [0.5, 0]),
        ("dot", [-0.5, 1], [0.5, 0]),
        ("euclidean", [1, 2], [1 / 2, 1 / 3]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_scores_are_distances_and_relevance_is_from_0_to_1(make_store, metric, distances, relevance):
    store = make_store(metric=metric)
    assert [score for _, score in store.similarity_search_with_score("0", 5)][3:] == pytest.approx(distances)
    assert [score for _, score in store.similarity_search_with_relevance_scores("0", 5)][3:] == pytest.approx(relevance)
    assert texts(store.search("0", "similarity_score_threshold", k=5, score_threshold=0.6)) == TEXTS[:3]


def test_marginal_relevance_passes_over_near_copies(make_store):
    store = make_store()
    assert texts(store.max_marginal_relevance_search("0", k=2, fetch_k=4)) == ["10", "-60"]
    assert texts(store.max_marginal_relevance_search("0", k=2, lambda_mult=1)) == ["10", "11"]
    assert texts(store.search("0", "mmr", k=2, filter={"year": {"$in": [2021, 2023]}})) == ["11", "-60"]
    assert store.max_marginal_relevance_search("0", filter={"year": 1}) == []


def test_it_reopens_with_the_metric_that_it_was_made_with(make_store):
    path = make_store(metric="euclidean").index.path
    assert LSHStore(path, Angles()).similarity_search_with_score("0", 5)[3][1] == pytest.approx(1)
    with pytest.raises(IndexExistsError, match="metric"):
        LSHStore(path, Angles(), metric="cosine")


def test_the_last_document_with_an_id_wins(make_store):
    store = make_store()
    assert store.add_texts(["1", "2"], ids=["a", "a"]) == ["a", "a"]
    assert texts(store.get_by_ids(["a", "unknown"])) == ["2"]


def test_delete_takes_everything_only_when_asked(make_store):
    store = make_store()
    for slip in ({"where": {"year": 2020}}, {"filter": {}}, {"filter": None}):
        with pytest.raises(InvalidInputError, match="filter"):
            store.delete(**slip)
    store.delete([])
    assert len(store.index) == 5
    store.delete()
    assert len(store.index) == 0


def test_a_bad_batch_adds_nothing(make_store):
    store = make_store()
    for options in ({"ids": ["x"]}, {"metadatas": [{}, {"$text": 1}]}, {"metadatas": [{}, {"when": object()}]}):
        with pytest.raises(InvalidInputError):
            store.add_texts(["1", "2"], **options)
    assert len(store.index) == 5


def test_langchains_indexing_keeps_it_in_step(tmp_path):
    store, records = LSHStore(tmp_path / "s.lsh", Angles()), InMemoryRecordManager("test")
    for angles in (["1", "2"], ["2", "3"]):
        index([Document(angle) for angle in angles], records, store, cleanup="full", key_encoder="sha256")
    assert texts(store.similarity_search("0")) == ["2", "3"]


def test_an_id_is_found_as_it_was_given_and_as_it_was_returned(make_store):
    store, given = make_store(), [0, 7, uuid.UUID(int=1), 2.5, np.int64(8)]
    store.index.insert([1, 0], id=9)  # by other means
    returned = store.add_texts(list("12345"), ids=given)
    for ids in ([*given, 9], [*returned, "9"]):
        assert [document.id for document in store.get_by_ids(ids)] == [*map(str, given), "9"]
        assert len(store.similarity_search("0", 20, among=ids)) == 6
    store.delete([*given, "9"])
    assert sorted(store.index) == list("abcde")
    assert store.add_texts(["1", "2"], ids=np.array([1, 2])) == ["1", "2"]


def test_an_empty_id_is_no_id(make_store):
    store = make_store()
    ids = store.add_documents([Document("1", id=""), Document("2", id=""), Document("3", id="x")])
    assert texts(store.get_by_ids(ids)) == ["1", "2", "3"]


@pytest.mark.parametrize("search_type", ["similarity", "mmr", "similarity_score_threshold"])
def test_a_search_ignores_the_options_of_other_searches_but_never_a_condition(make_store, search_type):
    store, options = make_store(), {"k": 2, "fetch_k": 5, "lambda_mult": 1, "score_threshold": 0.1, "verbose": True}
    retriever = store.as_retriever(search_type=search_type, search_kwargs=options)
    assert texts(retriever.invoke("0")) == ["10", "11"]
    assert texts(retriever.invoke("0", filter=lambda document: document.metadata["year"] in (2022, 2023))) == [
        "12",
        "-60",
    ]
    with pytest.raises(InvalidInputError, match="`filter`, not as `where`"):
        retriever.invoke("0", where={"year": 2020})


@pytest.mark.parametrize("filterable", [None, ["year"]])
def test_delete_takes_a_filter_alone_or_with_ids(make_store, filterable):
    store = make_store(filterable=filterable)
    store.delete(filter={"year": {"$gte": 2024}})
    store.delete(["a", "b", "unknown"], filter={"year": {"$gte": 2021}})
    store.delete(filter=lambda document: document.page_content == "12")
    assert sorted(store.index) == ["a", "d"]


def test_metadata_keeps_its_times_and_nested_fields(make_store):
    store, now = make_store(), datetime.now()
    document = Document("5", id="x", metadata={"last_accessed_at": now, "origin": {"file": "a.md"}})
    store.add_documents([document])
    assert store.similarity_search("0", filter={"last_accessed_at": {"$lte": now}, "origin.file": "a.md"}) == [document]

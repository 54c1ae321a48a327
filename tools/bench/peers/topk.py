"""The top-k peers: how each is built, kept on disk and asked."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tools.bench.timing import BUILD_THREADS
from tools.bench.vectors import Array, K, VectorSet, unit

Search = Callable[[Array], Array]


class Peer(ABC):
    """An index with a knob, the effort, that trades speed for recall, and perhaps a second, the variant."""

    name: str
    module: str
    effort_name = "nprobe"
    variant_name = ""
    least_effort = 1
    most_effort = 2048
    variants: tuple[int, ...] = (0,)
    index: Any

    def __init__(self, vectors: VectorSet) -> None:
        self.metric, self.dim, self.size = vectors.metric, vectors.dim, len(vectors.base)

    @property
    @abstractmethod
    def recipe(self) -> str:
        """All that decides what is built, and so the key in the cache."""

    @abstractmethod
    def build(self, points: Array) -> None: ...

    @abstractmethod
    def save(self, folder: Path) -> None: ...

    @abstractmethod
    def load(self, folder: Path) -> None: ...

    @abstractmethod
    def searcher(self, effort: int, variant: int, k: int) -> Search:
        """A call from a prepared query to ids. It holds until the next searcher is made."""

    def prepare_points(self, points: Array) -> Array:
        return unit(points) if self.metric == "cosine" else points

    def prepare_queries(self, queries: Array) -> list[Array]:
        """Queries in the form that the peer takes, made before its clock starts."""
        return list(self.prepare_points(queries)[:, None])

    def first_effort(self, k: int) -> int:
        return self.least_effort

    def cells(self, per_root: float) -> int:
        """The power of two nearest to a multiple of √n."""
        return 1 << round(math.log2(per_root * math.sqrt(self.size)))


class Faiss(Peer):
    module = "faiss"

    def build(self, points: Array) -> None:
        import faiss

        faiss.omp_set_num_threads(BUILD_THREADS)
        self.index = self.empty(faiss)
        self.index.train(points)
        self.index.add(points)

    def empty(self, faiss: Any) -> Any:
        description = self.recipe.split()[0]
        if self.metric == "hamming":
            return faiss.index_binary_factory(self.dim, description)
        metric = faiss.METRIC_INNER_PRODUCT if self.metric == "cosine" else faiss.METRIC_L2
        return faiss.index_factory(self.dim, description, metric)

    def save(self, folder: Path) -> None:
        import faiss

        write = faiss.write_index_binary if self.metric == "hamming" else faiss.write_index
        write(self.index, str(folder / "index"))

    def load(self, folder: Path) -> None:
        import faiss

        read = faiss.read_index_binary if self.metric == "hamming" else faiss.read_index
        self.index = read(str(folder / "index"))

    def searcher(self, effort: int, variant: int, k: int) -> Search:
        import faiss

        faiss.omp_set_num_threads(1)
        self.tune(faiss, effort, variant)
        search = self.index.search
        return lambda query: search(query, k)[1]

    @abstractmethod
    def tune(self, faiss: Any, effort: int, variant: int) -> None: ...


class FaissHNSW(Faiss):
    name = "FAISS HNSW"
    effort_name = "efSearch"
    least_effort = 4
    EF_CONSTRUCTION = 200

    @property
    def recipe(self) -> str:
        return f"{'B' if self.metric == 'hamming' else ''}HNSW16 efConstruction={self.EF_CONSTRUCTION}"

    def empty(self, faiss: Any) -> Any:
        index = super().empty(faiss)
        index.hnsw.efConstruction = self.EF_CONSTRUCTION
        return index

    def tune(self, faiss: Any, effort: int, variant: int) -> None:
        self.index.hnsw.efSearch = effort


class FaissFastScan(Faiss):
    name = "FAISS IVF-PQ fast scan"
    variant_name = "k_factor"
    variants = (3, 5, 10, 20)

    @property
    def recipe(self) -> str:
        parts = self.dim if self.dim % 2 else self.dim // 2
        return f"IVF{self.cells(1.3)},PQ{parts}x4fs,RFlat"

    def tune(self, faiss: Any, effort: int, variant: int) -> None:
        faiss.extract_index_ivf(self.index).nprobe = effort
        self.index.k_factor = variant


class FaissBinaryIVF(Faiss):
    name = "FAISS IVF flat"

    @property
    def recipe(self) -> str:
        return f"BIVF{self.cells(2)}"

    def tune(self, faiss: Any, effort: int, variant: int) -> None:
        self.index.nprobe = effort


class RaBitQLibrary(Peer):
    module = "rabitqlib"
    kind: str

    def build(self, points: Array) -> None:
        import rabitqlib

        metric = "ip" if self.metric == "cosine" else "l2"
        self.index = getattr(rabitqlib, self.kind)(self.dim, metric=metric, seed=0, **self.options())
        self.index.add(points, num_threads=BUILD_THREADS)

    @abstractmethod
    def options(self) -> dict[str, int]: ...

    @property
    def recipe(self) -> str:
        return " ".join(f"{name}={value}" for name, value in self.options().items())

    def save(self, folder: Path) -> None:
        self.index.save(folder / "index")

    def load(self, folder: Path) -> None:
        import rabitqlib

        self.index = getattr(rabitqlib, self.kind).load(folder / "index")

    def searcher(self, effort: int, variant: int, k: int) -> Search:
        search = self.index.search
        return lambda query: search(query, k, effort, num_threads=1)[0]


class SymphonyQG(RaBitQLibrary):
    name = "SymphonyQG"
    kind = "SymqgIndex"
    effort_name = "ef"

    def first_effort(self, k: int) -> int:
        return k

    def options(self) -> dict[str, int]:
        return {"max_degree": 32, "ef_construction": 200}


class RaBitQIVF(RaBitQLibrary):
    name = "RaBitQ IVF"
    kind = "IvfIndex"

    def options(self) -> dict[str, int]:
        return {"num_clusters": self.cells(2), "nbits": 7}


class ScaNN(Peer):
    name = "ScaNN"
    module = "scann"
    effort_name = "leaves"
    variant_name = "reorder"
    variants = (30, 60, 120, 240)

    @property
    def recipe(self) -> str:
        return f"leaves={self.cells(2)} dimensions_per_block=2"

    def build(self, points: Array) -> None:
        import scann

        cosine = self.metric == "cosine"
        builder = scann.scann_ops_pybind.builder(points, K, "dot_product" if cosine else "squared_l2")
        builder.set_n_training_threads(BUILD_THREADS)
        builder.tree(self.cells(2), 1, training_sample_size=250_000, spherical=cosine, quantize_centroids=True)
        builder.score_ah(2, anisotropic_quantization_threshold=0.2 if cosine else math.nan)
        self.index = builder.reorder(K).build()

    def save(self, folder: Path) -> None:
        self.index.serialize(str(folder), relative_path=True)

    def load(self, folder: Path) -> None:
        import scann

        self.index = scann.scann_ops_pybind.load_searcher(str(folder))

    def prepare_queries(self, queries: Array) -> list[Array]:
        return list(self.prepare_points(queries))

    def searcher(self, effort: int, variant: int, k: int) -> Search:
        search = self.index.search
        return lambda query: search(query, k, variant, effort)[0]


def faiss_peers(vectors: VectorSet) -> list[Peer]:
    """The graph, and the best inverted file. Over floats, IVF flat is several times slower than either."""
    return [FaissHNSW(vectors), FaissBinaryIVF(vectors) if vectors.metric == "hamming" else FaissFastScan(vectors)]


def other_peers(vectors: VectorSet) -> list[Peer]:
    if vectors.metric == "hamming":
        return []
    quantised: list[Peer] = [SymphonyQG(vectors), RaBitQIVF(vectors)] if vectors.dim >= 64 else []
    return [*quantised, ScaNN(vectors)]

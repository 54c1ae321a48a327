"""One index in shards, on the disks of a Dask cluster's workers.

with lshstore.distributed.create(client, "photos.lsh", "cosine", dim=256, shards=8) as index:
    index.insert_many(vectors, ids=names)
    hits = index.query(vector, k=10)
"""

try:
    import distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        "lshstore.distributed needs Dask. Install lshstore with its `dask` extra, or run: "
        'pip install "dask[array,dataframe,distributed]"'
    ) from error

from lshstore.distributed.api import create, open
from lshstore.distributed.errors import ShardError
from lshstore.distributed.index import ShardedIndex

__all__ = ["ShardError", "ShardedIndex", "create", "open"]

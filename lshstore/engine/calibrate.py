"""Give an index a sample of the user's queries, on which its searches' recall is then measured too."""

from typing import Any

from lshstore.common import inputs, registry
from lshstore.common.packed import Packed
from lshstore.engine.core import Engine
from lshstore.errors import InvalidInputError, UnsupportedError
from lshstore.storage.write_set import WriteSet


def replace_sample(writes: WriteSet, engine: Engine, queries: Any) -> None:
    """None removes it. A random family needs none, since each search works out its own recall from the theory."""
    if queries is None:
        engine.method.calibrate(writes, None)
        return
    if not engine.has_shape:
        raise UnsupportedError("`calibrate` needs the index's `dim`. Insert points first.")
    encoded: list[bytes] = []
    for block in inputs.blocks(queries):
        encoded += engine.metric.encode(block, len(encoded), stored=False).strings()
    if not encoded:
        raise InvalidInputError("`calibrate` needs at least one query. To forget the earlier ones, pass None.")
    if engine.settings.family_name == registry.ADAPTIVE:
        writes.state.require_format_2("`calibrate`")
        engine.method.calibrate(writes, Packed.of_strings(encoded))

"""Shape what a search found for its caller: some of the hits, the hits with their points, or arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.engine.core import Engine
from lshstore.native.jit import kernel
from lshstore.native.memory import address, element, keep
from lshstore.native.msgpack import head, integer_at
from lshstore.results import COUNT, END, REPORT_HEADER, Hits, joined, make_report, report_of
from lshstore.storage.records import columns, point_store
from lshstore.storage.write_set import Reader


def subset(reader: Reader, hits: Hits, places: Array) -> Hits:
    """The hits at these places."""
    if len(places) == len(hits):
        return hits
    rows = hits._rows()[places]
    header = b"\xdd" + len(rows).to_bytes(4)  # of a msgpack list
    ids = header + columns.label_parts(reader, rows, ids=True, payloads=False).data.tobytes()
    payloads = header + columns.label_parts(reader, rows, ids=False, payloads=True).data.tobytes()
    return Hits(make_report(hits.stats, hits.distances[places], rows, ids, payloads))


def with_points(reader: Reader, engine: Engine, hits: Hits) -> Hits:
    if not engine.has_shape:
        return Hits(report_of(hits), np.empty((0, 0), np.float32))
    stored, decode = point_store.points_of(reader, hits._rows(), checked=True), engine.metric.decode
    if not (width := engine.metric.width):
        return Hits(report_of(hits), list(map(decode, stored.strings())))
    blank = decode(bytes(width))
    if blank.nbytes == width:
        return Hits(report_of(hits), stored.data.view(blank.dtype).reshape(len(hits), len(blank)))
    return Hits(report_of(hits), np.array(list(map(decode, stored.strings())), blank.dtype).reshape(-1, len(blank)))


def as_arrays(answers: Sequence[Hits]) -> tuple[Array, ...]:
    """The distances and the ids of one or more answers of the same length; and their points, if they have them."""
    shape = len(answers), len(answers[0])
    distances, ids = np.empty(shape), np.empty(shape, np.int64)
    if not _fill(joined(answers), distances, ids):
        distances, ids = (
            np.array([hits.distances for hits in answers]),
            np.array([hits.ids for hits in answers], object),
        )
    if answers[0].points is None:
        return distances, ids
    if isinstance(answers[0].points, np.ndarray):
        return distances, ids, np.array([hits.points for hits in answers])
    points: Any = (point for hits in answers for point in hits.points)
    return distances, ids, np.fromiter(points, object).reshape(shape)


@kernel
def _fill(reports: bytes, distances: Array, ids: Array) -> bool:
    """False if an id is no integer, or an answer has another length."""
    report, count = address(reports), ids.shape[1]
    for query in range(len(ids)):
        if element(report, np.int64, COUNT) != count:
            return False
        place = report + REPORT_HEADER + 16 * count
        place += head(place)[0]
        for hit in range(count):
            distances[query, hit] = element(report + REPORT_HEADER, np.float64, hit)
            ids[query, hit], size = integer_at(place)
            if not size:
                return False
            place += size
        report += element(report, np.int64, END)
    keep(reports)
    return True

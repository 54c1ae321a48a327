"""The points of a commit whose checksums hold, with their ids and payloads.

A label's checksum begins from its row's number, and the label holds its point's checksum. So a value proves by its
content what it is, and can be saved after the page that led to it is lost. The trees are tried first. If they do not
yield every point, every other page that is in use is searched too.
"""

import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple
from zlib import crc32

import msgpack

from lshstore.common.limits import MAX_POINTS
from lshstore.common.progress import report
from lshstore.errors import CorruptIndexError
from lshstore.storage import layout
from lshstore.storage.btree.pages import NO_ROOT, Node, Tree
from lshstore.storage.layout import BLOBS, FREE, LABEL_HEADER, LABELS, PAGE_HEADER, POINTS, RUN, RUN_HEADER, SPILLED
from lshstore.storage.salvage.commit import Commit, value
from lshstore.storage.salvage.pages import DamagedPages

_KEY, _ENDS = struct.Struct(">II"), struct.Struct(f"<{RUN}H")
_LONGEST_RUN = RUN_HEADER + RUN * layout.INLINE_LIMIT


class Record(NamedTuple):
    row: int
    body: bytes  # the id, then the payload, in msgpack
    checksum: int  # of the point
    point: bytes | None  # None if it is lost


class Salvage:
    def __init__(self, pages: DamagedPages, commit: Commit, width: int) -> None:
        self._pages, self._commit, self._width = pages, commit, width
        self._run_rows = layout.rows_in_run(width)
        self._rows = state.rows if (state := commit.directory.state) else MAX_POINTS
        self._visited: set[int] = set()
        # Where a run may be, by its number; and a long record, by its row. The trees' word comes first.
        self._runs = {db: defaultdict[int, list[Node]](list) for db in (POINTS, LABELS)}
        self._blobs = {db: defaultdict[int, list[Node]](list) for db in (POINTS, LABELS)}
        self._free: set[int] = set()
        self._used: set[int] = set()  # the places of values that have yielded a sound record
        reached = []
        for db in (POINTS, LABELS, BLOBS):
            for number, part, node in _keyed(self.tree(db)):
                reached.append(node)
                if db == BLOBS and part in self._blobs:
                    self._blobs[part][number].append(node)
                elif db != BLOBS:
                    self._runs[db][number].append(node)
        pages_reached = self._visited | {node.place // pages.page_size for node in reached}
        astray = any(self._is_unused(page) for page in pages_reached - {NO_ROOT})
        self.is_whole = not astray and state is not None and self._count() == (state.points, state.points)
        if not self.is_whole:
            self._search(reached)

    def tree(self, db: int) -> Iterator[Node]:
        root = NO_ROOT
        with suppress(CorruptIndexError):
            root = Tree.parse(value(self._pages, self._commit.directory, layout.database_name(db, 0))).root
        return self._pages.sound_nodes(root, self._visited if db <= BLOBS else None)

    def _is_unused(self, page: int) -> bool:
        return (unused := self._commit.unused) is not None and (page >= len(unused) or bool(unused[page]))

    def _count(self) -> tuple[int, int]:
        """The sound labels, and those of them whose points are sound."""
        labels = points = 0
        for record in self.records():
            labels, points = labels + 1, points + (record.point is not None)
            if labels % 4096 == 0:
                report("checking points", labels)
        return labels, points

    def records(self) -> Iterator[Record]:
        """Each row in use that has one sound label, ascending. With two, there is no telling which is the old one."""
        spilled = defaultdict[int, list[int]](list)
        for row in self._blobs[LABELS]:
            spilled[row // RUN].append(row)
        contents: dict[int, bytes] = {}
        for run in sorted(self._runs[LABELS].keys() | spilled.keys()):
            found = [
                (run * RUN + i, node, label)
                for node in self._runs[LABELS].get(run, ())
                for i, label in enumerate(_varying(self._read_run(node)))
            ]
            found += [(row, node, self._read(node)) for row in spilled[run] for node in self._blobs[LABELS][row]]
            labels = defaultdict[int, set[bytes]](set)
            for row, node, label in found:
                if _is_sound(row, label) and row < self._rows and row not in self._free:
                    labels[row].add(label)
                    self._used.add(node.place)
            for row, (label, *others) in sorted(labels.items()):
                if not others:
                    checksum = int.from_bytes(label[4:LABEL_HEADER], "little")
                    yield Record(row, label[LABEL_HEADER:], checksum, self._point(row, checksum, contents))

    def _point(self, row: int, checksum: int, contents: dict[int, bytes]) -> bytes | None:
        """`contents` keeps the runs that were last read, by their places."""
        run, i = divmod(row, self._run_rows)
        nodes = self._runs[POINTS].get(run, ())
        if nodes and nodes[0].place not in contents:
            contents.clear()
        for node in nodes:
            if node.place not in contents:
                contents[node.place] = self._read_run(node, self._width)
            if (point := self._in_run(contents[node.place], i)) and crc32(point) == checksum:
                self._used.add(node.place)
                return point
        for node in self._blobs[POINTS].get(row, ()):
            if (point := self._read(node)) and crc32(point) == checksum:
                self._used.add(node.place)
                return point
        return None

    def _in_run(self, content: bytes, i: int) -> bytes:
        if not self._width:
            return _varying_record(content, i)
        point = content[i * self._width : (i + 1) * self._width]
        return point if len(point) == self._width else b""

    def _read(self, node: Node) -> bytes:
        return self._pages.read(node.place, node.size)

    def _read_run(self, node: Node, width: int = 0) -> bytes:
        """As much as it can hold, since its size may be damaged."""
        if width:
            return self._pages.read(node.place, self._run_rows * width)
        ends = _ENDS.unpack(self._pages.read(node.place, RUN_HEADER).ljust(RUN_HEADER, b"\0"))
        return self._pages.read(node.place, min(_LONGEST_RUN, RUN_HEADER + max(end & ~SPILLED for end in ends)))

    def _search(self, reached: list[Node]) -> None:
        """Add the values that are in use, but that the trees do not lead to, or not by the right key."""
        pages = self._pages
        for run, _, node in _keyed(self.tree(FREE)):  # a second witness of deletion, beside the blanked point
            if node.size == RUN // 8 and not self._is_unused(node.place // pages.page_size):
                bits = int.from_bytes(self._read(node), "little")
                self._free.update(run * RUN + i for i in range(RUN) if bits >> i & 1)
        self._count()
        loose = [node for node in reached if node.place not in self._used]
        if self._commit.unused is not None:
            report("searching pages")
            claimed = {node.place for node in reached}
            for leaf in pages.all_leaves():
                if not (leaf in self._visited or self._is_unused(leaf)):
                    for number, part, node in _keyed(pages.sound_nodes(leaf)):
                        claimed.add(node.place)
                        self._add_keyed(number, part, node)
            for page in pages.all_overflows():
                if (place := page * pages.page_size + PAGE_HEADER) not in claimed and not self._is_unused(page):
                    count = int.from_bytes(pages.read(place - 4, 4), "little")
                    loose.append(Node(b"", 0, place, count * pages.page_size - PAGE_HEADER))
        for node in loose:
            self._add_labels(node)
        wanted = {(r.row % self._run_rows, r.checksum): r.row for r in self.records() if r.point is None}
        self._match_points([node for node in loose if node.place not in self._used] if wanted else [], wanted)

    def _add_keyed(self, number: int, part: int, node: Node) -> None:
        """Its leaf does not say which database it is of, so it is tried as everything that its key could mean."""
        if part in self._blobs and node.size > layout.INLINE_LIMIT and number < self._rows:
            self._blobs[part][number].append(node)
        if part == 0:
            self._runs[POINTS][number].append(node)
            if any(_is_sound(number * RUN + i, label) for i, label in enumerate(_varying(self._read_run(node)))):
                self._runs[LABELS][number].append(node)

    def _add_labels(self, node: Node) -> None:
        """A value without a key. If it is a run of labels, or one long label, the checksums tell the rows."""
        labels = [(i, label) for i, label in enumerate(_varying(self._read_run(node))) if _body_size(label)]
        for run in {row // RUN for i, label in labels[:4] if (row := _seed(label)) % RUN == i}:
            self._runs[LABELS][run].append(node)
        if size := _body_size(content := self._read(node)):
            label = content[: LABEL_HEADER + size]
            if len(label) > layout.INLINE_LIMIT:
                self._blobs[LABELS][_seed(label)].append(node._replace(size=len(label)))

    def _match_points(self, nodes: list[Node], wanted: dict[tuple[int, int], int]) -> None:
        """`wanted` has the row for a place in a run and a checksum. One such match says which run a value is."""
        for node in nodes:
            content = self._read_run(node, self._width)
            points = (self._in_run(content, i) for i in range(self._run_rows))
            rows = [wanted.get((i, crc32(point))) for i, point in enumerate(points) if point]
            for run in {row // self._run_rows for row in rows if row is not None}:
                self._runs[POINTS][run].append(node)


def _keyed(nodes: Iterator[Node]) -> Iterator[tuple[int, int, Node]]:
    for node in nodes:
        if len(node.key) == _KEY.size:
            number, part = _KEY.unpack(node.key)
            yield number, part, node


def _varying(run: bytes) -> list[bytes]:
    return [_varying_record(run, i) for i in range(RUN)]


def _varying_record(run: bytes, i: int) -> bytes:
    start, end = (int.from_bytes(run[2 * at : 2 * at + 2], "little") & ~SPILLED for at in (i - 1, i))
    return run[RUN_HEADER + (start if i else 0) : RUN_HEADER + end]


def _is_sound(row: int, label: bytes) -> bool:
    return len(label) > LABEL_HEADER and crc32(label[4:], row) == int.from_bytes(label[:4], "little")


def id_of(body: bytes) -> int | str:
    return _unpacker(body).unpack()  # type: ignore[no-any-return]


def _unpacker(content: bytes) -> msgpack.Unpacker:
    unpacker = msgpack.Unpacker(max_buffer_size=len(content) + 1, unicode_errors="surrogatepass")
    unpacker.feed(content)
    return unpacker


def _body_size(label: bytes) -> int:
    """The bytes that an id and a payload take after a label's header, or 0 if there are none."""
    with suppress(ValueError, TypeError, msgpack.UnpackException):
        unpacker = _unpacker(label[LABEL_HEADER:])
        if type(unpacker.unpack()) in (int, str):
            unpacker.skip()
            return int(unpacker.tell())
    return 0


def _seed(label: bytes) -> int:
    """The one row for which a label's checksum holds. Each bit of the row flips a fixed set of the checksum's."""
    blank, basis = bytes(len(label) - 4), list[tuple[int, int]]()

    def reduced(flips: int, row: int) -> tuple[int, int]:  # Gaussian elimination, over bits
        for other_flips, other_row in basis:
            if flips ^ other_flips < flips:
                flips, row = flips ^ other_flips, row ^ other_row
        return flips, row

    for bit in range(32):
        basis.append(reduced(crc32(blank, 1 << bit) ^ crc32(blank), 1 << bit))
    return reduced(crc32(label[4:]) ^ int.from_bytes(label[:4], "little"), 0)[1]

"""One run over many files.

The calling thread reads the rows and decides on them, in order, so the result does not depend on the number of cores.
A pool of threads hashes the batches ahead of it, and writes the copies of the files behind it.
"""

import hashlib
import os
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, nullcontext
from contextvars import copy_context
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np

import lshstore
from lshstore.common import payloads, progress
from lshstore.common.packed import Array
from lshstore.common.settings import checked
from lshstore.dedup import remembered
from lshstore.dedup.drops import Drop, Place, places
from lshstore.dedup.paths import Target
from lshstore.dedup.remembered import Receipt
from lshstore.dedup.report import Report
from lshstore.dedup.sieve import Rows, Sieve
from lshstore.dedup.tables import NONE
from lshstore.engine import build
from lshstore.errors import InvalidInputError
from lshstore.files import conventions, feed, formats, output
from lshstore.files.batch import Batch
from lshstore.files.inputs import Extent, Input
from lshstore.files.reader import FileReader, Reading, RowReader
from lshstore.index import Index, handle_of
from lshstore.native.threads import cores
from lshstore.results import Hit

T = TypeVar("T")

_AHEAD = 4  # batches for each thread, read but not yet decided on
_MOST_THREADS = 8  # one reading thread cannot feed more


@dataclass
class _File:
    """An input between its first row and the end of its copy."""

    reader: RowReader
    exits: ExitStack  # closing it publishes the copy
    target: Target | None = None  # None for a file of --against
    out: IO[bytes] | None = None
    kept: list[Array] = field(default_factory=list)  # row numbers
    usable: int = 0  # rows that were not skipped
    empty: int = 0
    rerun: bool = False  # the index may hold these very rows, which are then kept again

    def flags(self) -> Array:
        keep = np.zeros(self.reader.count, bool)
        for rows in self.kept:
            keep[rows] = True
        return keep


class _Prepared(NamedTuple):
    """Positions in a batch."""

    hits: dict[int, Hit]  # of the rows that are like one in the index
    unseen: list[int]  # the rows that go to the sieve
    rows: Rows | None


class Run:
    """A context manager. `settings` are the arguments of `create`, and `listing` hears of each dropped row in order."""

    def __init__(
        self, settings: dict[str, Any], reading: Reading, listing: Callable[[Drop], None] | None, report: Report | None
    ) -> None:
        self.rows = self.kept = self.empty = self.repeated_files = 0
        self._options = {name: value for name, value in settings.items() if name != "sample"}
        self._sample, self._reading, self._listing, self._report = settings.get("sample"), reading, listing, report
        reading.settings = self._settings = checked(**self._options)
        self._index: Index | None = None
        self._record: Callable[[Drop], None] | None = None  # for a receipt
        self._threads, self._read = min(cores(), _MOST_THREADS), 0
        self._copies = deque[Future[None]]()

    def __enter__(self) -> "Run":
        self._exits = ExitStack()
        self._sieve = Sieve(self._settings, self._sample)
        self._pool = ThreadPoolExecutor(self._threads)
        return self

    def __exit__(self, *error: Any) -> None:
        try:
            self._pool.shutdown(cancel_futures=True)
        finally:
            self._sieve.close()
            self._exits.__exit__(*error)

    def clean(self, targets: Sequence[Target], against: Index | Sequence[Input] | None = None) -> None:
        """Drop the rows that repeat earlier ones or, if that is given, one of `against`."""
        if isinstance(against, Index):
            self._index = against
        elif against:
            for _, batch, prepared in self._prepared(map(self._open, against), Extent(against), sieving=True):
                if batch and prepared.rows:
                    self._sieve.add(prepared.rows)
        extent = Extent([target.given for target in targets])
        files = (self._open(target.given, target) for target in targets)
        for file, batch, prepared in self._prepared(files, extent, sieving=self._index is None):
            if batch:
                self._decide(file, batch, prepared, adding=against is None)
            elif file.target is targets[-1]:
                self._copy(file, self._counted(file))
            else:
                self._wait_for_copies(self._threads)
                self._copies.append(self._submit(self._copy, file, self._counted(file)))
        self._wait_for_copies(0)

    def clean_and_remember(self, targets: Sequence[Target], path: str, index: Index | None) -> None:
        """`index` is the one at `path`, if that exists. A file's rows are remembered once its copy is on disk."""
        self._index = index
        for target in targets:
            name = None if target.given.documents else remembered.receipt_name(target.given.path)
            # Another run on this index waits here, and then sees these rows.
            with nullcontext() if self._index is None else self._index.transaction():
                if name and self._index is not None and (receipt := remembered.receipt(self._index, name)):
                    self._repeat(target, receipt)
                else:
                    self._remember(path, self._sift_for_index(target, name))

    def _sift_for_index(self, target: Target, name: str | None) -> dict[str, Any]:
        """Returns the notes to store with the kept rows."""
        self._sieve.close()
        self._sieve = Sieve(self._sieve.engine.settings, self._sample)
        packer, packed = zlib.compressobj(1), bytearray()
        self._record = lambda drop: packed.extend(packer.compress(payloads.pack(drop)))
        file = self._open(target.given, target)
        file.rerun = bool(target.given.documents or (name and self._was_remembered(target.given)))
        for _, batch, prepared in self._prepared(iter([file]), Extent([target.given]), sieving=True):
            if batch:
                self._decide(file, batch, prepared, adding=True)
        self._copy(file, keep := self._counted(file))
        if not name:
            return {}
        flags, drops = np.packbits(keep).tobytes(), bytes(packed) + packer.flush()
        receipt = Receipt(self._digest(), len(keep), file.usable, file.empty, flags, drops, _copy_digest(target))
        return remembered.as_notes(self._index, name, receipt)

    def _remember(self, path: str, notes: dict[str, Any]) -> None:
        sieve = self._sieve

        def batches() -> Iterator[tuple[Any, None, list[Any]]]:
            for numbers in sieve.blocks():
                points, found = sieve.points(numbers), [Place(*label) for label in sieve.labels(numbers)]
                # A whole file is told by its path alone, so that must hold from any folder.
                found = [at._replace(file=os.path.abspath(at.file or "")) if at.row is None else at for at in found]
                yield (
                    np.stack(points) if isinstance(points[0], np.ndarray) else points,
                    None,
                    [*map(Place._asdict, found)],
                )

        if self._index is not None:
            build.add(handle_of(self._index), batches(), False, lambda: sieve.count)
            conventions.put_notes(self._index, notes)
        elif sieve.count:
            notes |= conventions.as_notes(self._reading.coordinates)
            build.build(path, batches=batches(), sample=self._sample, notes=notes, **self._options)
            self._index = self._exits.enter_context(lshstore.open(path))

    def _digest(self) -> str:
        reading = self._reading
        deciding = (self._settings.r, list(reading.columns), reading.header, reading.quoting, reading.delimiter)
        return hashlib.sha256(repr(deciding).encode(errors=payloads.TEXT_ERRORS)).hexdigest()[:16]

    def _repeat(self, target: Target, receipt: Receipt) -> None:
        """Give a finished file's result again. It is not even read if its copy is still there."""
        if receipt.options != self._digest():
            raise InvalidInputError(
                f"{target.given.path} is in the index already, from a run with another threshold, column or way of"
                " reading it. Give the same options, or another --index."
            )
        keep = np.unpackbits(np.frombuffer(receipt.keep, np.uint8), count=receipt.rows).astype(bool)
        self._count(keep, receipt.empty, receipt.usable)
        self.repeated_files += 1
        if self._listing:
            for listed in receipt.drops():
                self._listing(listed)
        if receipt.output and receipt.output == _copy_digest(target) and not self._report:
            return
        file, drops = self._open(target.given, target), receipt.drops()
        drop = next(drops, None)
        for batch in self._batches(file):
            for at, row in enumerate(batch.rows if self._report else ()):
                if self._report and drop and drop.place.row == row:
                    like = (hit for hit in self._hits(batch, at) if remembered.place_of(hit) == drop.kept)
                    self._report.add(drop, batch.points[at], self._point_of(next(like, None)))
                    drop = next(drops, None)
        if file.reader.count != len(keep):
            raise file.reader.refusal(f"had {len(keep):,} rows when it was remembered. Give the same options as then")
        self._copy(file, keep)

    def _was_remembered(self, given: Input) -> bool:
        """Whether a file that has no receipt is in the index all the same, as in format 1.

        Some of its rows are then there as themselves, and the others have a match, but for the misses that `delta`
        allows. A file that has only grown fails this, so just its new rows are kept.
        """
        if self._index is None or not (known := remembered.without_receipts(self._index)):
            return False
        own = repeats = new = 0
        with closing(feed.reader_for(given, self._reading.for_trial())) as reader:
            for batch in feed.usable_batches(reader):
                for at, place in enumerate(places(batch)):
                    if batch.points[at] is not None:
                        hits = self._hits(batch, at)
                        old = (hit for hit in hits if isinstance(hit.id, int) and hit.id < known)
                        itself = any(remembered.is_itself(hit, place) for hit in old)
                        own, repeats, new = own + itself, repeats + bool(hits and not itself), new + (not hits)
                        if new > own + repeats:
                            return False
        return own > 0 and new <= self._settings.miss_rate * repeats

    def _open(self, given: Input, target: Target | None = None) -> _File:
        """The copy is opened at once, so that a path that cannot be written fails before the work."""
        exits = self._exits.enter_context(ExitStack())
        file = _File(exits.enter_context(closing(feed.reader_for(given, self._reading))), exits, target)
        if target and not (target.mirrored and given.documents):
            packed_as = file.reader.compression if target.mirrored else None
            file.out = exits.enter_context(output.writing(target.path, packed_as, one_of_many=target.mirrored))
        return file

    def _batches(self, file: _File) -> Iterator[Batch]:
        for batch in feed.usable_batches(file.reader):
            if file.target and isinstance(file.reader, FileReader) and not file.target.mirrored:
                formats.require_fitting_name(file.target.path, file.reader)
            yield batch

    def _prepared(
        self, files: Iterator[_File], extent: Extent, sieving: bool
    ) -> Iterator[tuple[_File, Batch | None, Any]]:
        """Each batch with its `_Prepared`, in order, and after a file's last batch, None."""
        ahead, first = deque[tuple[_File, Batch | None, Future[_Prepared] | None]](), self._read

        def due(most: int) -> Iterator[tuple[_File, Batch | None, Any]]:
            while len(ahead) > most or (ahead and (not ahead[0][2] or ahead[0][2].done())):
                file, batch, future = ahead.popleft()
                yield file, batch, future and future.result()

        for number, file in enumerate(files):
            for batch in self._batches(file):
                filled = [at for at, point in enumerate(batch.points) if point is not None]
                if filled and not self._sieve.engine.has_shape:
                    with feed.locating(head := batch.take(filled)):
                        self._sieve.shape(head.points)
                file.empty, self._read = file.empty + len(batch) - len(filled), self._read + len(batch)
                file.usable += len(batch)
                total = extent.total(self._read - first, number, file.reader.fraction())
                progress.report("reading", self._read, total and first + total)
                ahead.append((file, batch, self._submit(self._prepare, file, batch, filled, sieving)))
                yield from due(_AHEAD * self._threads)
            if file.target:
                ahead.append((file, None, None))
            else:
                file.exits.close()
            yield from due(_AHEAD * self._threads)
        yield from due(0)

    def _submit(self, work: Callable[..., T], *arguments: Any) -> Future[T]:
        return self._pool.submit(copy_context().run, work, *arguments)

    def _prepare(self, file: _File, batch: Batch, unseen: list[int], sieving: bool) -> _Prepared:
        hits, found = {}, places(batch) if self._labelled else []
        if self._index is not None:
            unseen, asked = [], unseen
            for at in asked:
                if not (like := self._hits(batch, at)):
                    unseen.append(at)
                elif not (file.rerun and any(remembered.is_itself(hit, found[at]) for hit in like)):
                    hits[at] = remembered.earliest(like)
        if not (unseen and sieving):
            return _Prepared(hits, [], None)
        with feed.locating(part := batch if len(unseen) == len(batch) else batch.take(unseen)):
            return _Prepared(hits, unseen, self._sieve.prepare(part.points, found and [found[at] for at in unseen]))

    def _hits(self, batch: Batch, at: int) -> list[Hit]:
        assert self._index is not None
        with feed.locating(batch, at):
            return list(self._index.within(batch.points[at], self._settings.r))

    def _point_of(self, hit: Hit | None) -> Any:
        return None if hit is None or self._index is None else self._index.get(hit.id).point

    @property
    def _labelled(self) -> bool:
        return bool(self._listing or self._report or self._record)

    def _decide(self, file: _File, batch: Batch, prepared: _Prepared, adding: bool) -> None:
        matches, distances = np.full(len(batch), NONE), np.zeros(len(batch))
        if prepared.rows:
            matches[prepared.unseen], distances[prepared.unseen] = self._sieve.sift(prepared.rows, adding)
        keep = matches == NONE
        numbers = matches[~keep]
        keep[list(prepared.hits)] = False
        file.kept.append(np.asarray(batch.rows)[keep])
        if not self._labelled or not (dropped := np.flatnonzero(~keep).tolist()):
            return
        labels = iter(self._sieve.labels(numbers) if len(numbers) else ())
        points = iter(self._sieve.points(numbers) if len(numbers) and self._report else ())
        for at, place in zip(dropped, places(batch.take(dropped)), strict=True):
            if hit := prepared.hits.get(at):
                drop = Drop(place, remembered.place_of(hit), hit.distance)
            else:
                drop = Drop(place, Place(*next(labels)), float(distances[at]))
            for listener in filter(None, (self._listing, self._record)):
                listener(drop)
            if self._report:
                self._report.add(drop, batch.points[at], self._point_of(hit) if hit else next(points))

    def _counted(self, file: _File) -> Array:
        keep = file.flags()
        self._count(keep, file.empty, file.usable)
        return keep

    def _count(self, keep: Array, empty: int, usable: int) -> None:
        self.rows, self.kept, self.empty = self.rows + usable, self.kept + int(keep.sum()), self.empty + empty

    def _copy(self, file: _File, keep: Array) -> None:
        assert file.target
        with file.exits:
            if file.out and file.target.path != os.devnull:
                file.reader.copy(keep, file.out)
            elif not file.out:
                for document, path, kept in zip(file.target.given.documents, file.target.files(), keep, strict=True):
                    if kept:
                        output.copy_file(document.path, path)

    def _wait_for_copies(self, most: int) -> None:
        while len(self._copies) > most or (self._copies and self._copies[0].done()):
            self._copies.popleft().result()


def _copy_digest(target: Target) -> str | None:
    """It counts the name too, which tells the format and the compression that the copy should have."""
    content = remembered.digest(target.path)
    return content and f"{content} {os.path.basename(target.path)!a}"

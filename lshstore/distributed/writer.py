"""Inserts and deletes. Each is validated in full before any shard changes, and can be run twice without harm."""

from collections.abc import Callable
from dataclasses import replace as with_changes
from typing import Any, NamedTuple

import numpy as np

from lshstore.common import inputs
from lshstore.common.packed import Packed
from lshstore.common.payloads import NO_PAYLOAD, Id, pack_payload, plain_id, shown, unpack
from lshstore.common.settings import Settings
from lshstore.distributed import placement, plans
from lshstore.distributed.errors import CALLERS_ERRORS, ShardError, failure
from lshstore.distributed.router import Arguments, Router
from lshstore.distributed.worker import Shard, on_index
from lshstore.engine import write
from lshstore.engine.core import Engine
from lshstore.engine.read import rows_for
from lshstore.errors import DuplicateIdError, InvalidInputError, bad_row
from lshstore.storage.layout import new_stamp
from lshstore.storage.records import point_store
from lshstore.storage.write_set import Reader, WriteSet

NEEDS_IDS = "A sharded index needs `ids`, since they pick the shards."
NOTHING = "Nothing was inserted."
RETRY = "Other shards may have committed their parts. It is safe to repeat the call."

_RETRY_DELETE = "Other shards may have committed their parts. Repeat the call with `missing_ok=True`."
_MAY_PLAN = 1000  # points. From this size on, a write may plan the tables, so one shard takes its part first.


class Insertion(NamedTuple):
    """Validated points, as they will be stored."""

    rows: list[int]  # their places in the user's call
    ids: list[Id]
    points: Any  # a matrix, or a list
    payloads: list[bytes] | None  # packed

    def take(self, chosen: list[int]) -> "Insertion":
        def of(values: Any) -> Any:
            return values[chosen] if isinstance(values, np.ndarray) else values and [values[i] for i in chosen]

        return Insertion(*map(of, self))


class Writer:
    """Writes to one sharded index, with what is known of its settings. Threads may share it."""

    def __init__(self, router: Router, settings: Settings, digests: frozenset[plans.Digest] | None = None) -> None:
        self.router, self.engine = router, Engine(settings, new_stamp())
        self.digests = digests or frozenset([plans.digest_for(self.engine)])

    @property
    def is_final(self) -> bool:
        """Whether every shard is known to have planned its tables from points, or to need no plan."""
        return all(digest.final for digest in self.digests)

    def agree(self, advice: str = RETRY) -> None:
        """Bring the shards to one `dim` and one plan. `advice` ends the message of an error."""
        self.digests = frozenset(plans.agree(self.router, advice))
        if not self.engine.has_shape:
            self.engine = Engine(self.router.ask(plans.settings_of, {0: ()})[0], new_stamp())

    def insert(self, points: Any, ids: Any, payloads: Any, replace: bool) -> list[Id]:
        router = self.router
        try:
            if not self.engine.has_shape:
                self.agree("")  # another client may have given it one
            engine, batch = _validated(self.engine, points, ids, payloads)
            parts = {n: batch.take(rows) for n, rows in placement.positions(batch.ids, router.layout.shards).items()}
            if parts and not replace:
                taken = router.ask(_has_any, {number: (part.ids,) for number, part in parts.items()})
                router.ask(_require_free, {number: (part,) for number, part in parts.items() if taken[number]})
            if parts and not self.engine.has_shape:
                plans.give_dim(router, engine.settings)
                self.engine = engine
        except (InvalidInputError, DuplicateIdError, ShardError) as error:
            error.args = (f"{error} {NOTHING}",)
            raise
        if len(batch.ids) >= _MAY_PLAN and not self.is_final:
            self.agree("")
            if not self.is_final:  # the largest part goes first, and plans for the others
                first = max(parts, key=lambda number: len(parts[number].ids))
                self._store({first: parts.pop(first)}, replace)
        self._store(parts, replace)
        return batch.ids

    def _store(self, parts: dict[int, Insertion], replace: bool) -> None:
        arguments = {number: (part, replace) for number, part in parts.items()}
        digests = set(self.router.ask(_insert, arguments, slow=True, advice=RETRY).values())
        if not digests <= self.digests:
            self.agree()

    def delete(self, ids: list[Id], missing_ok: bool) -> None:
        parts = {number: (own,) for number, own in placement.split(ids, self.router.layout.shards).items()}
        if not missing_ok:
            self.router.ask(_require_all, parts)
        self.router.ask(_delete, parts, slow=True, advice=_RETRY_DELETE)

    def call(self, write: Callable[..., Any], arguments: Arguments) -> list[Any]:
        """One of Index's own writes, which must do no harm if it is run twice."""
        outcomes = self.router.attempt(
            on_index, {number: (write, *own) for number, own in arguments.items()}, slow=True
        )
        if failed := {number: outcome for number, outcome in outcomes.items() if isinstance(outcome, Exception)}:
            refused = all(isinstance(error, CALLERS_ERRORS) for error in failed.values())
            raise failure(self.router.layout.path, failed, "" if refused else RETRY)
        return list(outcomes.values())


def _validated(engine: Engine, points: Any, ids: Any, payloads: Any) -> tuple[Engine, Insertion]:
    """Refuse what one index would, in its words. The engine that is returned has the points' `dim`."""
    if ids is None:
        raise InvalidInputError(NEEDS_IDS)
    given_ids, given_payloads = inputs.ParallelColumn("ids", ids), inputs.ParallelColumn("payloads", payloads)
    rows: dict[Id, int] = {}
    encoded: list[Packed] = []
    packed: list[bytes] = []
    for block in inputs.blocks(points):
        if not engine.has_shape:
            engine = Engine(with_changes(engine.settings, dim=write.dim_of(engine, block)), new_stamp())
        encoded.append(engine.metric.encode(block, len(rows)))
        names, bodies = given_ids.take(len(block)) or [], given_payloads.take(len(block))
        for i, name in enumerate(names):
            row = len(rows)
            try:
                id = plain_id(name)
                if bodies:
                    packed.append(pack_payload(bodies[i]))
            except ValueError as error:
                raise bad_row(row, str(error)) from None
            if rows.setdefault(id, row) != row:
                raise bad_row(row, f"has the id {shown(id)}, and so has an earlier one", DuplicateIdError)
    given_ids.finish()
    given_payloads.finish()
    return engine, Insertion(list(rows.values()), list(rows), _decoded(engine, encoded), packed or None)


def _decoded(engine: Engine, blocks: list[Packed]) -> Any:
    decode = engine.metric.decode
    if blocks and engine.metric.width:
        dtype = decode(blocks[0].part(0, 1).strings()[0]).dtype
        return np.concatenate([block.matrix(dtype) for block in blocks])
    return [decode(point) for block in blocks for point in block.strings()]


def _has_any(shard: Shard, ids: list[Id]) -> bool:
    return shard.read(lambda reader, _: bool((point_store.find(reader, ids) >= 0).any()))


def _new_part(reader: Reader, engine: Engine, part: Insertion) -> Insertion:
    """Less the rows that are already stored just as they are, by an earlier attempt. Any other taken id is refused."""
    rows = point_store.find(reader, part.ids)
    taken, step = np.flatnonzero(rows >= 0), point_store.block_rows(reader)
    for start in range(0, len(taken), step):
        chosen = taken[start : start + step]
        again = part.take(chosen.tolist())
        ours = zip(
            engine.metric.encode(again.points).strings(), again.payloads or [NO_PAYLOAD] * len(chosen), strict=True
        )
        stored = zip(
            point_store.points_of(reader, rows[chosen]).strings(),
            point_store.payloads_of(reader, rows[chosen]),
            strict=True,
        )
        for row, id, given, (point, payload) in zip(again.rows, again.ids, ours, stored, strict=True):
            if given != (point, pack_payload(payload)):
                why = "which is taken by another point or payload. Replace it, or choose another"
                raise bad_row(row, f"has the id {shown(id)}, {why}", DuplicateIdError)
    return part.take(np.flatnonzero(rows < 0).tolist()) if len(taken) else part


def _require_free(shard: Shard, part: Insertion) -> None:
    shard.read(lambda reader, engine: _new_part(reader, engine, part))


def _insert(shard: Shard, part: Insertion, replace: bool) -> plans.Digest:
    def change(writes: WriteSet, engine: Engine) -> None:
        new = part if replace else _new_part(writes, engine, part)
        payloads = None if new.payloads is None else map(unpack, new.payloads)
        write.insert(writes, engine, inputs.blocks(new.points), new.ids, payloads, replace)

    shard.write(change)
    return plans.digest_of(shard)


def _require_all(shard: Shard, ids: list[Id]) -> None:
    shard.read(lambda reader, _: rows_for(reader, ids))


def _delete(shard: Shard, ids: list[Id]) -> None:
    shard.open().delete_many(ids, missing_ok=True)

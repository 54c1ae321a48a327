"""Find which worker has each shard, and send operations there."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from lshstore.distributed import transport, worker
from lshstore.distributed.errors import MAY_LAND, Missing, ShardError, failure
from lshstore.distributed.worker import Layout
from lshstore.errors import ClosedError, InvalidInputError

Operation = Callable[..., Any]  # of a Shard, and its arguments
Arguments = Mapping[int, tuple[Any, ...]]  # for each shard that is asked
Owners = dict[int, str]  # the address of each shard's worker


def on_all_workers(node: Any, function: Callable[..., Any], path: str) -> dict[str, Any]:
    return transport.call(node, dict.fromkeys(transport.live_workers(node), (function, (path,))))


def locate(node: Any, path: str) -> tuple[int, Owners]:
    """How many shards the index has, or 0 if no worker has any; and where those are that can be found."""
    holders: dict[int, list[str]] = defaultdict(list)
    inodes, counts = defaultdict(set), set()
    for address, found in on_all_workers(node, worker.survey, path).items():
        if isinstance(found, Exception) and not isinstance(found, Missing):
            raise ShardError(f"The worker {address} could not look for shards at {path}: {found!r}.") from found
        for (number, count), inode in () if isinstance(found, Missing) else found.items():
            holders[number].append(address)
            inodes[number].add(inode)
            counts.add(count)
    if len(counts) > 1:
        raise InvalidInputError(f"The workers have shards of several indexes at {path}: of {sorted(counts)} shards.")
    if copied := [number for number in sorted(inodes) if len(inodes[number]) > 1]:
        raise ShardError(
            f"In the index at {path}, shard {copied[0]} has separate copies on {' and '.join(holders[copied[0]])}, "
            "and writes would set them apart. Remove all but one.",
            copied,
        )
    # Workers on one machine may see the same folder, and then share its shards out.
    owners: Owners = {}
    load: Counter[str] = Counter()
    for number in sorted(holders, key=lambda number: (len(holders[number]), number)):
        owners[number] = min(holders[number], key=load.__getitem__)
        load[owners[number]] += 1
    return max(counts, default=0), owners


class Router:
    """The way from one client or worker to the shards of one index. Threads may share it."""

    def __init__(self, node: Any, layout: Layout, owners: Owners) -> None:
        self.node, self.layout, self.owners = node, layout, owners

    def everyone(self, *arguments: Any) -> Arguments:
        return dict.fromkeys(range(self.layout.shards), arguments)

    def relocate(self) -> None:
        count, owners = locate(self.node, self.layout.path)
        self.owners = owners if count == self.layout.shards else {}

    def attempt(self, operation: Operation, arguments: Arguments, slow: bool = False) -> dict[int, Any]:
        """Each shard's result or exception. One that is not where it was is sought, and asked once more.

        So an operation may run twice, and must be idempotent.
        """
        outcomes = self._send(operation, arguments, slow)
        if lost := {number: arguments[number] for number in arguments if type(outcomes[number]) is Missing}:
            self.relocate()
            outcomes |= self._send(operation, lost, slow)
        return outcomes

    def ask(self, operation: Operation, arguments: Arguments, slow: bool = False, advice: str = "") -> dict[int, Any]:
        """Each shard's result. If any fails, the error names it, and ends with `advice`."""
        try:
            outcomes = self.attempt(operation, arguments, slow)
        except (ClosedError, ShardError) as error:  # perhaps while a shard was sought that had the call already
            error.args = (f"{error} {MAY_LAND} {advice}" if advice else str(error),)
            raise
        if failed := {number: outcome for number, outcome in outcomes.items() if isinstance(outcome, Exception)}:
            raise failure(self.layout.path, failed, advice)
        return outcomes

    def ask_all(self, operation: Operation, *arguments: Any, slow: bool = False) -> list[Any]:
        return list(self.ask(operation, self.everyone(*arguments), slow).values())

    def _send(self, operation: Operation, arguments: Arguments, slow: bool) -> dict[int, Any]:
        owners = self.owners
        shares: dict[str, dict[int, tuple[Any, ...]]] = defaultdict(dict)
        for number in arguments.keys() & owners.keys():
            shares[owners[number]][number] = arguments[number]
        calls = {address: (worker.on_shards, (self.layout, operation, own)) for address, own in shares.items()}
        outcomes: dict[int, Any] = dict.fromkeys(
            sorted(arguments), Missing("is missing: no worker in the cluster has it")
        )
        for address, reply in transport.call(self.node, calls, slow).items():
            outcomes |= dict.fromkeys(shares[address], reply) if isinstance(reply, Exception) else reply
        return outcomes

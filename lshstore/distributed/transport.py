"""Call functions on chosen workers, over Dask's connections. The caller, the "node", is a client or a worker.

These are the messages of `Client.run`, not tasks. A task takes several round trips, queues behind the user's own
work, and, if it is tied to a worker that dies, waits for ever.
"""

import asyncio
import pickle
from collections.abc import Callable, Mapping
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, LocalCluster
from distributed.protocol import to_serialize
from distributed.utils import sync

from lshstore.distributed.errors import Missing
from lshstore.distributed.worker import serve_lshstore
from lshstore.errors import ClosedError, InvalidInputError

Call = tuple[Callable[..., Any], tuple[Any, ...]]  # it is run as function(worker, *arguments)

_SERVE = pickle.dumps(serve_lshstore)
_WATCH_SECONDS = 0.5


class Silent(Missing):
    """The worker is still in the cluster, but has stopped answering."""


def live_workers(node: Any) -> list[str]:
    """The addresses of the cluster's workers."""
    _require_running(node)
    return sorted(sync(node.loop, _live_workers, node))


def call(node: Any, calls: Mapping[str, Call], slow: bool = False) -> dict[str, Any]:
    """Make each address's call, all at once. Each gives its result or its exception, and none outlasts its worker.

    `slow` calls have threads of their own on the worker, so that searches never queue behind them.
    """
    _require_running(node)
    try:
        requests = {address: pickle.dumps((*each, slow), pickle.HIGHEST_PROTOCOL) for address, each in calls.items()}
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InvalidInputError(f"The call has an argument that cannot be sent to the workers: {error}.") from None

    async def gather() -> list[Any]:
        return await asyncio.gather(*(_watched(node, *each) for each in requests.items()))

    replies = zip(requests, sync(node.loop, gather), strict=True)
    return {address: reply if isinstance(reply, Exception) else pickle.loads(reply) for address, reply in replies}


def _require_running(node: Any) -> None:
    if isinstance(node, Client) and node.status != "running":
        raise ClosedError(f"The index's Dask client is {node.status}. Open the index again with a running one.")


def _patience() -> float:
    return float(parse_timedelta(dask.config.get("distributed.comm.timeouts.tcp")))


async def _live_workers(node: Any) -> Any:
    try:
        return await asyncio.wait_for(node.scheduler.ncores(), _patience())
    except OSError as error:
        raise ClosedError("The cluster's scheduler does not answer.") from error


async def _request(node: Any, address: str, op: str, **fields: Any) -> Any:
    direct = not isinstance(node, Client) or node.direct_to_workers
    if direct or (direct is None and isinstance(node.cluster, LocalCluster)):
        return await getattr(node.rpc(address), op)(**fields)
    # A firewall may stand between a client and the workers.
    return await node.scheduler.proxy(msg={"op": op, **fields}, worker=address)


async def _watched(node: Any, address: str, request: bytes) -> Any:
    arguments = to_serialize(memoryview(request))  # Dask would copy bytes
    reply = asyncio.ensure_future(_request(node, address, "run", function=_SERVE, args=arguments))
    watch = asyncio.ensure_future(_until_lost(node, address))
    try:
        await asyncio.wait((reply, watch), return_when=asyncio.FIRST_COMPLETED)
        if not reply.done():
            return watch.result()
        answer = reply.result()
        return answer["result"] if answer["status"] == "OK" else RuntimeError(answer["exception_text"])
    except OSError:
        return Missing(f"is missing: the connection to its worker {address} broke")
    except Exception as error:
        return error
    finally:
        reply.cancel()
        watch.cancel()


async def _until_lost(node: Any, address: str) -> Exception:
    """A call may rightly take hours, so it has no deadline. Its worker must only show that it is alive."""
    while True:
        await asyncio.sleep(_WATCH_SECONDS)
        try:
            if address not in await _live_workers(node):
                return Missing(f"is missing: its worker {address} has left the cluster")
            await asyncio.wait_for(_request(node, address, "identity"), _patience())
        except OSError:
            return Silent(f"is missing: its worker {address} does not answer")
        except Exception as error:
            return error

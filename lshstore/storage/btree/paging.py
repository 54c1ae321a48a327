"""Announce a batch of pages to the operating system before reading any, so that the disk fetches them together.

    if is_cold(count):
        announce_values(view, keys, count, WHOLE)

Announcing costs a system call a page, which would double the time of a search in memory. So `is_cold` allows it only
while the process is reading from disk. An announcement is a hint: it changes no answer.
"""

import mmap
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types

from lshstore.common.packed import Array
from lshstore.native.jit import inline, inner
from lshstore.native.memory import I8, I32, I64, address, call_llvm, intrinsic, read, swap_bytes
from lshstore.native.record import Address, Record, address_of
from lshstore.native.record_types import at, local, nth
from lshstore.storage.btree.lookup import child_of, is_branch, lookup_part, node_at, page_at, reading
from lshstore.storage.btree.pages import MAX_DEPTH, NO_ROOT, NODE_HEADER
from lshstore.storage.btree.view import Page, View
from lshstore.storage.layout import PART_BITS
from lshstore.storage.system.page_cache import PAGING, REQUEST_BYTES, SAMPLE_PAGES, Paging

WHOLE = 1 << 32  # bytes: no value has more

# Of SAMPLE_PAGES. With fewer misses than this, the system calls cost more than overlapping the reads saves.
_LEAST_MISSES = 16
_QUIET_LOOKS = 8  # a job may read one batch of rows several times over, and only the first time from disk
_BLOCKS_IN_PAGE = 8
_USAGE_WORDS, _MAJOR_FAULTS, _BLOCKS_READ = 18, 9, 11  # of `struct rusage`, on 64-bit Linux and macOS
_WILL_NEED = mmap.MADV_WILLNEED
_PART = (1 << PART_BITS) - 1
_SIGN = -(2**63)  # flipping it makes signed comparison order unsigned keys

_SYMBOL = "lshstore_paging"  # cached machine code can hold a name, but not an address
llvm.add_symbol(_SYMBOL, address_of(PAGING))


class Request(Record):
    """Adjacent pages that have been added, and not yet announced. Make one with `local(Request)`."""

    start: Address
    end: Address


@intrinsic
def _paging_address(_: Any) -> Any:
    def generate(_: Any, builder: Any, *__: Any) -> Any:
        module = builder.module
        return builder.ptrtoint(module.globals.get(_SYMBOL) or ir.GlobalVariable(module, I64, _SYMBOL), I64)

    return types.int64(), generate


@intrinsic
def _get_usage(_: Any, place: Any) -> Any:
    return types.int32(types.int64), lambda c, builder, s, args: call_llvm(
        builder, "getrusage", I32, [I32(0), builder.inttoptr(args[0], I8.as_pointer())]
    )


@intrinsic
def _will_need(_: Any, place: Any, size: Any) -> Any:
    return types.int32(types.int64, types.int64), lambda c, builder, s, args: call_llvm(
        builder, "madvise", I32, [builder.inttoptr(args[0], I8.as_pointer()), args[1], I32(_WILL_NEED)]
    )


@inner
def _sample(paging: Paging) -> None:
    """Major faults start the announcing. Announced pages may cause none, so reading from disk keeps it going."""
    usage = np.zeros(_USAGE_WORDS, np.int64)
    _get_usage(address(usage))
    misses = usage[_MAJOR_FAULTS] - paging.faults
    if paging.cold:
        misses += (usage[_BLOCKS_READ] - paging.blocks) // _BLOCKS_IN_PAGE
    paging.faults, paging.blocks = usage[_MAJOR_FAULTS], usage[_BLOCKS_READ]
    paging.cold = _QUIET_LOOKS if misses >= _LEAST_MISSES else max(paging.cold - 1, 0)
    paging.countdown = SAMPLE_PAGES


@inline
def is_cold(pages: int) -> bool:
    """Whether to announce a batch of about that many pages. Ask once a batch."""
    paging = at(Paging, _paging_address())
    if paging.countdown < 0:
        _sample(paging)
    paging.countdown -= pages
    return paging.cold > 0


@inner
def send(request: Request) -> None:
    """Announce what has been added."""
    for start in range(request.start, request.end, REQUEST_BYTES):
        _will_need(start, min(REQUEST_BYTES, request.end - start))
    request.start = request.end


@inner
def add(view: View, request: Request, place: Address, size: int) -> None:
    """Add some bytes to a batch, which `send` ends. Those outside the file, as an uncommitted value is, are ignored."""
    if size > 0 and view.base <= place <= view.base + view.limit - size:
        page = at(Paging, _paging_address()).page_size
        start, end = place & -page, (place + (size + page - 1)) & -page
        if not request.start <= start <= request.end:
            send(request)
            request.start = request.end = start
        request.end = max(request.end, end)


@inline
def add_page(view: View, request: Request, number: int) -> None:
    if 0 <= number < view.limit // view.page_size:
        add(view, request, view.base + number * view.page_size, view.page_size)


@inline
def _child_for(view: View, page: Page, count: int, key: int) -> int:
    first, last_node = 0, view.page_size - NODE_HEADER - 8
    while count > 1:
        half = count >> 1
        found = swap_bytes(read(node_at(page, first + half, last_node) + NODE_HEADER, np.int64))
        first += half if (found ^ _SIGN) <= (key ^ _SIGN) else 0
        count -= half
    return child_of(node_at(page, first, view.page_size - NODE_HEADER))  # the first node has no key


@inner
def announce_paths(view: View, keys: Array, count: int) -> None:
    """Fetch the B-tree pages that lead to `count` keys, a level at a time.

    A row of `keys` is a database, and a key's first 8 bytes as a number.
    """
    pages, request = np.empty(count, np.int64), local(Request)
    for i in range(count):
        database = nth(view.databases, keys[i, 0])
        number = (keys[i, 1] >> PART_BITS) - database.cache_first
        cached = not keys[i, 1] & _PART and 0 <= number < database.cache_size
        pages[i] = NO_ROOT if cached and read(database.cache + 8 * number, np.int64) else database.root
    for _ in range(MAX_DEPTH):
        for i in range(count):
            add_page(view, request, pages[i])
        send(request)
        deeper = False
        for i in range(count):
            if pages[i] != NO_ROOT:
                page, nodes = page_at(view, pages[i])
                pages[i] = _child_for(view, page, nodes, keys[i, 1]) if page and is_branch(page) else NO_ROOT
                deeper |= pages[i] != NO_ROOT
        if not deeper:
            return


@inner
def announce_values(view: View, keys: Array, count: int, most: int) -> None:
    """Announce up to `most` bytes of the values of `count` keys: rows of (database, number << PART_BITS | part)."""
    announce_paths(view, keys, count)
    request = local(Request)
    for i in range(count):
        place, size = lookup_part(view, keys[i, 0], (keys[i, 1] >> PART_BITS) & _PART, keys[i, 1] & _PART)
        add(view, request, place, min(size, most))
    send(request)


@reading
def fetch_paths(view: View, keys: Array) -> None:
    """`announce_paths`, for Python."""
    announce_paths(view, keys, len(keys))

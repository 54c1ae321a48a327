"""A snapshot as kernels see it."""

from lshstore.native.record import Address, Record


class Page(Address):
    """One of LMDB's pages, in its map."""


class Node(Address):
    """A key and its value, in a page."""


class Value(Address):
    """Inside a stored value: in the map, or in a write set. It holds only during the transaction."""


class Database(Record):
    root: int  # the number of its B-tree's first page
    cache: Address  # an int64 for each key's number, which says where its value is once that is known
    cache_first: int  # the first number that it covers
    cache_size: int


class Change(Record):
    """A slot in the hash table of a write set's uncommitted values."""

    database: int  # plus 1, since 0 marks a free slot
    key: int
    value: Value  # NULL if deleted
    size: int


class View(Record):
    base: Page  # where LMDB's map begins
    limit: int  # bytes of the map that the file covers
    page_size: int
    databases: Database
    overlay: Change
    overlay_size: int  # a power of two, or 0 if there is none
    rows: int
    width: int
    run_rows: int
    slots: int
    pending: Address  # the state's list of that name
    pending_count: int
    damaged: bool  # set in one call's own copy of the view, when what that call reads makes no sense

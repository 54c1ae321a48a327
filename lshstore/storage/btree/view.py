"""A snapshot as kernels see it: one array of int64s, passed by its address. These are its fields."""

BASE = 0  # where LMDB's map begins
LIMIT = 1  # bytes of the map that the file covers
PAGE_SIZE = 2
DAMAGED = 3  # a kernel sets it when what it reads makes no sense
OVERLAY = 4  # the address of a hash table of uncommitted values, or 0
OVERLAY_MASK = 5
ROWS = 6
WIDTH = 7
RUN_ROWS = 8
SLOTS = 9
WAITING = 10  # the address of the state's list of that name
WAITING_COUNT = 11

# Then, for each database:
DATABASES = 12
ROOT = 0
CACHE = 1  # the address of an array from a key's number to its value's place in the map, or 0
CACHE_FIRST = 2
CACHE_SIZE = 3
DATABASE_FIELDS = 4

OVERLAY_FIELDS = 4  # database + 1 (0 marks a free entry), key, address (0 if deleted), size

"""Bytes on disk. Only this package imports lmdb, and layout.py says what the bytes are."""

from lshstore.common.systems import require_posix

require_posix()

"""Bytes on disk. Only this package imports lmdb, and layout.py says what the bytes are."""

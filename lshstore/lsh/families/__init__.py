"""Hash families: one file each. The random ones follow base.py; `adaptive` learns its buckets from the data."""

"""The benchmark: lshstore beside its peers, in one run. See `python -m tools.bench --help`."""

"""Programs for developers: the benchmark and the script that makes its data."""

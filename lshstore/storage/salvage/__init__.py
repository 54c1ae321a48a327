"""Read what is sound in a damaged file, without LMDB. `lshstore recover` makes a new index of it."""

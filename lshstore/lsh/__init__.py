"""Locality-sensitive hashing with random families: the planner, bucket search and multi-probe."""

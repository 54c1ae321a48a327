"""What every kind of index shares: the exact scan, reranking, and the report that becomes `Hits`."""

"""An embedded, disk-backed near-neighbour index."""

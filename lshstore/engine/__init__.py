"""Writing, searching, joining, checking and upkeep, over any metric and any family."""

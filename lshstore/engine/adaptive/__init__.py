"""An index of the adaptive family: building its cells, tending them, searching them, and calibrating the search."""

"""Tools that hold an index to the promises of docs/promises.md. `python -m tools.durability` runs them."""

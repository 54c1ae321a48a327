"""Checks the theory against the product, and draws the plots of docs/theory.md."""

"""Write the list of kernels that are compiled ahead of time."""

"""One module a suite. Each has `run(options, report)`, and its docstring is its help."""

from dataclasses import asdict
from typing import Any

import click

import lshstore
from lshstore.cli import options, results, terminal


@click.command()
@click.option("-n", "--n", "--expected-size", "n", type=int, required=True, help="The number of points.")
@options.settings(without=("expected_size", "filterable", "r_max", "dtype", "seed"))
@options.output_format
def plan(n: int, settings: dict[str, Any], form: str) -> None:
    """Work out the tables that a promise needs.

    It needs --metric and --r, and builds nothing. With --sample it plans from real distances.

    \b
    Example:
      lshstore plan --metric hamming --dim 256 -n 1000000 --r 16
    """
    for name in ("metric", "r"):
        if name not in settings:
            raise click.UsageError(f"Missing option '--{name}'.")
    with terminal.working():
        found = asdict(lshstore.plan(n=n, **options.loaded(settings, settings["metric"])))
    found |= found.pop("parameters")
    if form == "table":
        found["table_bytes"] = terminal.size(found["table_bytes"])
        results.show(results.table((), [(name.replace("_", " "), value) for name, value in found.items()]))
    else:
        results.write_record(form, found)

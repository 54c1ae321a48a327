import click

import lshstore
from lshstore.cli import options, results, terminal


@click.command()
@options.index_argument
@click.option("--radius", type=float, help="How close a pair is.  [default: the index's r]")
@click.option("--clusters", is_flag=True, help="List the groups that the pairs connect. Fast on many equal points.")
@options.output_format
def pairs(index_path: str, radius: float | None, clusters: bool, form: str) -> None:
    """List the pairs of stored points that are close.

    Each pair comes once, as soon as it is found.

    \b
    Example:
      lshstore pairs seen.lsh --radius 4 --format csv
    """
    with terminal.working(prints_results=True), lshstore.open(index_path, readonly=True) as index:
        if not clusters:
            results.write(form, ("a", "b", "distance"), index.pairs(radius))
        elif form == "json":
            results.write(form, ("cluster", "ids"), enumerate(index.clusters(radius)))
        else:
            groups = enumerate(index.clusters(radius))
            results.write(form, ("cluster", "id"), ((number, member) for number, group in groups for member in group))

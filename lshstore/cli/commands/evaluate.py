from typing import Any

import click

import lshstore
from lshstore.cli import options, results, terminal
from lshstore.errors import InvalidInputError


@click.command()
@options.index_argument
@click.argument("file", type=options.PATH)
@click.option("-k", type=click.IntRange(1), default=10, show_default=True, help="How many neighbours.")
@click.option("--recall", type=float, default=0.9, show_default=True, help="The recall to ask for.")
@options.where
@options.output_format
@options.file_options
def evaluate(
    index_path: str, file: str, k: int, recall: float, where: Any, form: str, file_options: dict[str, Any]
) -> None:
    """Measure the recall that a file of queries gets.

    Compares `query` with exact search, and changes nothing. Shows the share of the true k nearest that were found, its
    standard error, and the seconds that a query takes. A few hundred queries are enough.

    \b
    Example:
      lshstore evaluate notes.lsh questions.npy -k 5 --recall 0.95
    """
    from lshstore.files.where import resolved

    with terminal.working(), lshstore.open(index_path, readonly=True) as index:
        where = resolved(where, index, terminal.note)
        queries = read_queries(index, file, file_options)
        found = index.evaluate(queries, k, recall=recall, where=where)
        if not index.query(queries[0], 1, where=where):
            terminal.note("there are no points to find, so the recall says nothing.")
    results.write_record(form, found._asdict())
    if found.recall + 2 * found.standard_error < recall:
        terminal.note(f"that is less than the {recall:g} asked for. `lshstore calibrate` on such queries raises it.")


def read_queries(index: "lshstore.Index", file: str, file_options: dict[str, Any]) -> list[Any]:
    """All the points of a file, each of which the index takes as a query."""
    from lshstore.files.feed import Feed

    queries: list[Any] = []
    with Feed([file], options.reading(file_options, index, queries=True)) as feed:
        for batch in feed:
            index.query_many(batch.points, 1)  # while the feed can still name the line of a bad one
            queries += list(batch.points)
    if not queries:
        raise InvalidInputError(f"{'Standard input' if file == '-' else file} holds no queries.")
    return queries

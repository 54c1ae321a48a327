from contextlib import suppress

import click

from lshstore.cli import options, results, terminal
from lshstore.errors import CorruptIndexError
from lshstore.files.escapes import printable


@click.command()
@options.index_argument
@options.output_format
def check(index_path: str, form: str) -> None:
    """Verify every byte of an index.

    Lists the problems, and exits with 1 if there are any. It changes nothing. `lshstore rebuild` mends damaged tables.

    \b
    Example:
      lshstore check notes.lsh
    """
    from lshstore.engine import build

    with terminal.working():
        problems = build.check_path(index_path)
    with suppress(BrokenPipeError):  # a closed pipe must not turn damage into success
        if form == "table":
            results.show(map(printable, problems))
        else:
            results.write(form, ("problem",), zip(problems))
    if problems:
        more = f" It has {terminal.count(len(problems) - 1, 'more problem')}." if problems[1:] else ""
        raise CorruptIndexError(f"{index_path} is damaged. {problems[0]}{more}")
    terminal.say(f"{index_path} is sound.")

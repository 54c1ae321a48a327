import click

import lshstore
from lshstore.cli import options, terminal


@click.command()
@options.index_argument
def compact(index_path: str) -> None:
    """Return an index's free space to the file system.

    Others may go on reading it. Writers wait.

    \b
    Example:
      lshstore compact notes.lsh
    """
    before = _bytes(index_path)
    with terminal.working():
        lshstore.compact(index_path)
    terminal.say(f"Compacted {index_path} from {terminal.size(before)} to {terminal.size(_bytes(index_path))}.")


def _bytes(path: str) -> int:
    with lshstore.open(path, readonly=True) as index:
        return int(index.stats()["file_bytes"])

from collections import Counter

import click

from lshstore.cli import terminal


@click.command()
def compile() -> None:
    """Compile every kernel that is not yet there, so that no later call waits for one.

    An install from a wheel or from source already has them. This is for an editable install, or after a change of
    Numba or of the kind of CPU. It uses all cores, and prints the folders that hold the kernels.

    \b
    Example:
      lshstore compile
    """
    from lshstore.native.precompile import fill_cache

    with terminal.working():
        compiled, files = fill_cache()
    terminal.say(f"Compiled {terminal.count(compiled, 'kernel')}." if compiled else "Every kernel is already compiled.")
    for folder, count in Counter(file.parent for file in files).most_common():
        click.echo(f"{terminal.count(count, 'kernel')} in {folder}")

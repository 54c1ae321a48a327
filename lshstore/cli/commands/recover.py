import click

from lshstore.cli import options, results, terminal


@click.command()
@options.index_argument
@click.argument("dest", type=click.Path())
@click.option("--like", type=click.Path(), metavar="INDEX", help="If the settings are lost, take this index's.")
@options.output_format
def recover(index_path: str, dest: str, like: str | None, form: str) -> None:
    """Make a new index of what is sound in a damaged one.

    It saves each point of the last commit whose checksums hold, and lists the ids that it knows to be lost. DEST must
    not exist. INDEX is not changed.

    \b
    Example:
      lshstore recover notes.lsh saved.lsh
    """
    from lshstore.engine import recovery

    with terminal.working():
        found = recovery.recover(index_path, dest, like)
    if found.lost is None:
        outcome = "The count of points is damaged, so more may be lost than are listed."
    elif found.lost:
        unnamed = f" The ids of {n:,} cannot be read." if (n := found.lost - len(found.lost_ids)) > 0 else ""
        outcome = f"Lost {terminal.count(found.lost, 'point')}.{unnamed}"
    else:
        outcome = "Nothing is lost."
    terminal.say(f"Saved {terminal.count(found.saved, 'point')} to {dest}. {outcome}")
    if found.settings_lost:
        source = f"those of {like}" if like else "what could be found of them"
        terminal.note(f"The settings are damaged, so {dest} has {source}. See that `lshstore stats` shows yours.")
    results.write(form, ("lost_id",), zip(found.lost_ids))

"""The command line. Each command is one file in `commands`, and imports what is slow only when it runs."""

import errno
import os
import sys
from difflib import get_close_matches
from importlib import import_module
from typing import Any

import click

from lshstore import __version__
from lshstore.common.systems import require_posix
from lshstore.errors import LSHStoreError
from lshstore.files.escapes import printable

COMMANDS = (
    "build",
    "add",
    "delete",
    "get",
    "list",
    "query",
    "evaluate",
    "calibrate",
    "pairs",
    "dedup",
    "stats",
    "check",
    "compact",
    "rebuild",
    "backup",
    "recover",
    "export",
    "plan",
    "compile",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in COMMANDS:
            command: click.Command = getattr(import_module(f"{__name__}.commands.{cmd_name}"), cmd_name)
            return command
        if not ctx.resilient_parsing and (close := get_close_matches(cmd_name, COMMANDS, n=1)):
            ctx.fail(f"No such command {cmd_name!r}. Did you mean {close[0]!r}?")
        return None

    def invoke(self, ctx: click.Context) -> Any:
        """Whatever goes wrong outside the program ends as one line, not a traceback."""
        try:
            require_posix()
            result = super().invoke(ctx)
            sys.stdout.flush()
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)
        except LSHStoreError as error:
            _abandon_output()
            raise click.ClickException(printable(str(error))) from None
        except OSError as error:
            _abandon_output()
            if error.errno == errno.EPIPE:
                ctx.exit(0)  # the reader, such as `head`, has what it wanted
            place = f": {error.filename}" if error.filename else ""
            raise click.ClickException(printable(f"{error.strerror or error}{place}.")) from None
        except MemoryError:
            raise click.ClickException("There is not enough memory.") from None
        return result


def _abandon_output() -> None:
    """Python flushes standard output as it exits, and would report the same failure again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@click.group(
    "lshstore", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, message="lshstore %(version)s")
def main() -> None:
    """Find near neighbours and near-duplicates, in an index on disk.

    \b
    Examples:
      lshstore build notes.lsh vectors.npy --metric cosine
      lshstore query notes.lsh questions.npy -k 5
      lshstore dedup lines.txt --similarity 0.8 -o unique.txt

    \b
    Tab completion, in bash (zsh_source and fish_source work likewise):
      eval "$(_LSHSTORE_COMPLETE=bash_source lshstore)"
    """

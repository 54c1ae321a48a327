"""Ids typed on the command line, where 12 could be a number or a text."""

from collections.abc import Sequence
from contextlib import closing
from typing import TYPE_CHECKING

import click

from lshstore.cli import options
from lshstore.errors import InvalidInputError

if TYPE_CHECKING:
    from lshstore.index import Index


def arguments(*, required: bool = True) -> options.Decorator:
    hint = "Whether 12 is the number or the text. Left out, it is the one that the index holds."
    id_type = click.option("--id-type", type=click.Choice(["int", "str"]), help=hint)
    typed = click.argument("typed", metavar="ID..." if required else "[ID...]", nargs=-1, required=required)
    return lambda command: typed(id_type(command))


def resolve(index: "Index", typed: Sequence[str], id_type: str | None) -> list[int | str]:
    """`-` stands for the lines of standard input."""
    texts = [text for argument in typed for text in (_input_lines() if argument == "-" else [argument])]
    return [_one(index, text, id_type) for text in texts]


def _input_lines() -> list[str]:
    from lshstore.files.source import Source
    from lshstore.files.text import Text

    with closing(Source("-")) as source:
        return [line.strip() for line in Text(source, options.reading({})).lines() if line.strip()]


def _one(index: "Index", text: str, id_type: str | None) -> int | str:
    from lshstore.files.numbers import is_integer

    if id_type == "int":
        try:
            return int(text)
        except ValueError:
            raise InvalidInputError(f"The id {text!r} is not an integer.") from None
    if id_type == "str" or not is_integer(text):
        return text
    if text in index and int(text) in index:
        raise InvalidInputError(f"The index holds both the number {text} and the text {text!r} as ids. Give --id-type.")
    return text if text in index else int(text)

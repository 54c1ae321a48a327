"""Arguments and options that several commands share."""

import codecs
import json
from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from lshstore.cli import terminal
from lshstore.common import registry
from lshstore.errors import InvalidInputError

if TYPE_CHECKING:
    from lshstore.files.reader import Reading
    from lshstore.index import Index

Command = Callable[..., None]
Decorator = Callable[[Command], Command]

_TEXT_FORMATS = ("csv", "tsv", "jsonl", "json", "text", "glove")
_ARRAY_FORMATS = ("npy", "npz", "fvecs", "bvecs", "ivecs", "fbin", "u8bin", "i8bin", "hdf5", "safetensors")
INPUT_FORMATS = (*_TEXT_FORMATS, *_ARRAY_FORMATS, "parquet", "arrow", "msgpack")

# Not `exists=True`: a missing file is a failure (exit 1), not wrong usage.
PATH = click.Path(readable=False, allow_dash=True)


class Name(click.Choice[str]):
    """A choice that suggests the closest name."""

    def __init__(self, what: str, known: Sequence[str]) -> None:
        super().__init__(known)
        self._what = what

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return "NAME"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        try:
            return registry.choice(self._what, value.lower(), tuple(self.choices))
        except InvalidInputError as error:
            self.fail(str(error), param, ctx)


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise click.BadParameter(f"{name!r} is not an encoding. Try utf-8, utf-16 or cp1252.") from None
    return codecs.lookup(name).name.removesuffix("-sig")  # a byte-order mark is always heeded


def _delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1 or text in '"\r\n':
        raise click.BadParameter("It must be one character other than a quote, or `tab` or `space`.")
    return text


def _filter(text: str) -> dict[str, Any]:
    try:
        where = json.loads(text)
    except (ValueError, RecursionError):
        where = None
    if not isinstance(where, dict):
        raise click.BadParameter("""It must be a JSON object, such as '{"year": {"$gte": 2020}}'.""")
    return where


_SETTINGS: dict[str, dict[str, Any]] = {
    "metric": {"type": Name("a metric", tuple(registry.METRICS)), "help": f"One of {', '.join(registry.METRICS)}."},
    "dim": {"type": int, "help": "Numbers or bits in a point. Left out, the first row tells."},
    "r": {"type": float, "help": "The radius within which points are promised to be found."},
    "c": {"type": float, "help": "A near neighbour may be this many times r away.  [default: 2]"},
    "delta": {"type": float, "help": "The chance of missing a point within r.  [default: 0.1; for dedup, 0.01]"},
    "family": {"type": Name("a family", registry.FAMILIES), "help": f"One of {', '.join(registry.FAMILIES)}."},
    "tables": {"type": int, "help": "The number of hash tables, L, by hand."},
    "hashes": {"type": int, "help": "The hashes in each table's key, k, by hand."},
    "expected_size": {"type": int, "help": "The number of points to plan for."},
    "sample": {"type": PATH, "metavar": "FILE", "help": "A file of points to plan from."},
    "textbook": {"help": "Choose k and L by the textbook's formulas, not by cost."},
    "r_max": {"type": float, "help": "Keep a ladder of radii from r up to this."},
    "filterable": {"multiple": True, "metavar": "FIELD", "help": "A payload field to index for --where. Repeatable."},
    "shingle": {"metavar": "KIND:N", "help": "How jaccard cuts a text: char:5 (the default) or word:3."},
    "p": {"type": float, "help": "The exponent of minkowski, from 1 to 2."},
    "facets": {"type": PATH, "metavar": "FILE", "help": "The matrix that defines the metric norm."},
    "places": {"type": PATH, "metavar": "FILE", "help": "Under transport, a row of coordinates for each weight."},
    "dtype": {"metavar": "TYPE", "help": "How vectors are stored: float32 (the default), float16 or uint8."},
    "seed": {"type": int, "help": "Makes the hash functions the same on every run."},
}

_READING: dict[str, dict[str, Any]] = {
    "column": {"multiple": True, "metavar": "NAME", "help": "The vector or text column. Also 2, x0:x9, 'emb_*', a.b."},
    "id_column": {"metavar": "NAME", "help": "The column of ids, if it is not called id."},
    "id_type": {"type": click.Choice(["int", "str"]), "help": "How ids are read."},
    "input_format": {"type": Name("a format", INPUT_FORMATS), "help": f"One of {', '.join(INPUT_FORMATS)}."},
    "encoding": {"type": _encoding, "metavar": "NAME", "help": "The text encoding, such as cp1251."},
    "delimiter": {"type": _delimiter, "metavar": "CHAR", "help": "What stands between a table's cells."},
    "quoting": {
        "type": click.Choice(["csv", "none", "backslash"]),
        "help": "Whether quotes enclose cells, are text, or are text beside escapes as from PostgreSQL's COPY.",
    },
    "decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark."},
    "header": {"help": "Whether a table's first row names its columns."},
    "bits": {"type": click.Choice(["hex", "binary", "decimal"]), "help": "How hashes are written, under hamming."},
    "per_file": {"is_flag": True, "default": None, "help": "Each file is one text, with its relative path as its id."},
    "skip_bad": {"is_flag": True, "default": None, "help": "Leave out rows that cannot be used, and count them."},
}


def _gathered(keyword: str, table: dict[str, dict[str, Any]]) -> Decorator:
    """Adds the table's options, and hands those that the user gave to the command as one dict."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def gather(**arguments: Any) -> None:
            given = {name: arguments.pop(name) for name in table}
            command(**arguments, **{keyword: {name: v for name, v in given.items() if v is not None and v != ()}})

        decorated: Command = gather
        for name, attributes in reversed(table.items()):
            flag = name.replace("_", "-")
            if attributes.keys() == {"help"}:
                decorated = click.option(f"--{flag}/--no-{flag}", name, default=None, **attributes)(decorated)
            else:
                decorated = click.option(f"--{flag}", name, **attributes)(decorated)
        return decorated

    return decorate


def settings(*, without: Sequence[str] = ()) -> Decorator:
    """`create`'s options, as the argument `settings`."""
    return _gathered("settings", {name: option for name, option in _SETTINGS.items() if name not in without})


file_options = _gathered("file_options", _READING)
index_argument = click.argument("index_path", metavar="INDEX", type=click.Path(readable=False))
files_argument = click.argument("files", metavar="FILE...", nargs=-1, required=True, type=PATH)
where = click.option("--where", type=_filter, metavar="JSON", help="Only points whose payloads match.")
output_format = click.option(
    "--format", "form", type=click.Choice(["table", "json", "csv"]), default="table", help="How results are written."
)


def reading(file_options: dict[str, Any], index: "Index | None" = None, **more: Any) -> "Reading":
    """How to read the files of this command: as the user says and, if they go with an index, as it does."""
    from lshstore.files import conventions
    from lshstore.files.reader import Reading

    given = dict(file_options)
    result = Reading(columns=given.pop("column", ()), note=terminal.note, **given, **more)
    return result if index is None else conventions.follow(result, index)


def loaded(settings: dict[str, Any], metric: str, dim: int | None = None) -> dict[str, Any]:
    """The options as `create` takes them: with the contents of the files that they name."""
    result = dict(settings)
    if "filterable" in result:
        result["filterable"] = [name.strip() for given in result["filterable"] for name in given.split(",")]
    if "sample" in result:
        result["sample"] = _first_points(result["sample"], metric, result.get("dim", dim))
    for name in ("facets", "places"):
        if isinstance(result.get(name), str):
            result[name] = _first_points(result[name], "euclidean", None, every=True)
    return result


def _first_points(path: str, metric: str, dim: int | None, *, every: bool = False) -> Any:
    from lshstore.files.feed import Feed

    with Feed([path], reading({}).under(metric, dim)) as feed:
        rows: list[Any] = []
        for batch in feed:
            if not every:
                return batch.points
            rows += list(batch.points)
    if not rows:
        raise InvalidInputError(f"{path} holds no rows.")
    return rows

import os
from collections.abc import Callable
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import click

import lshstore
from lshstore.cli import options, results, terminal
from lshstore.errors import InvalidInputError

if TYPE_CHECKING:
    from lshstore.dedup.drops import Drop

# Nobody sees the repeats that were missed, so the default is stricter than an index's, and a rerun gives the same.
_DELTA = 0.01
_SEED = 0


@click.command()
@click.argument("files", metavar="INPUT...", nargs=-1, required=True, type=options.PATH)
@click.option("--similarity", type=click.FloatRange(0, 1, min_open=True), help="Rows this alike, or more, are repeats.")
@click.option("-o", "--output", type=options.PATH, help="A file or, for several, a folder.  [default: stdout]")
@click.option("--dropped", type=options.PATH, help="List each dropped row and the row it repeats, as .csv or .jsonl.")
@click.option("--report", "page", type=options.PATH, help="Show the largest groups side by side, in one .html file.")
@click.option("--index", "index_path", type=click.Path(), help="Remember the kept rows here, for later runs.")
@click.option("--against", type=options.PATH, help="Drop only rows like one in this index, file or folder.")
@options.settings(without=("r_max", "filterable"))
@options.file_options
def dedup(
    files: tuple[str, ...],
    similarity: float | None,
    output: str | None,
    dropped: str | None,
    page: str | None,
    index_path: str | None,
    against: str | None,
    settings: dict[str, Any],
    file_options: dict[str, Any],
) -> None:
    """Copy files and folders without their near-duplicate rows.

    A row is dropped if it is like an earlier row that was kept. The kept rows are written unchanged and in order, and
    so are empty ones. Texts are compared by Jaccard similarity; for other points give --metric, and --r for a metric
    other than cosine. Of a folder of pictures, it lists those to keep, and needs no option.

    \b
    Examples:
      lshstore dedup lines.txt --similarity 0.8 -o unique.txt
      lshstore dedup corpus/ --similarity 0.8 -o clean/ --index seen.lsh --report groups.html
      lshstore dedup test.jsonl --against train/ --similarity 0.8 -o clean.jsonl
      lshstore dedup photos/ --dropped copies.csv
    """
    from lshstore.dedup import paths
    from lshstore.dedup.report import Report
    from lshstore.dedup.run import Run
    from lshstore.files import inputs, pictures
    from lshstore.files.output import writing

    if against and index_path:
        raise click.UsageError("--against changes nothing, and --index remembers rows. Give one of them.")
    if [*files, against].count("-") > 1:
        raise click.UsageError("Standard input can be read only once.")
    form = _list_format(dropped, page)
    with terminal.working(prints_results=output in (None, "-")), ExitStack() as exits:
        inputs.require_existing([*files, *filter(None, [against])])
        index = exits.enter_context(
            lshstore.open(against, readonly=True) if against and inputs.is_index(against) else _memory(index_path)
        )
        reading = options.reading(file_options, index, for_dedup=True)
        if similarity is None and index is None and pictures.fit(settings) and inputs.are_pictures(files, reading):
            settings = pictures.with_defaults(settings)
        settings = _settled(settings, similarity, index)
        reading.under(settings["metric"], settings.get("dim"))
        given = inputs.expanded(files, reading)
        reference = inputs.expanded([against], reading) if against and index is None else []
        several = len(files) > 1 or os.path.isdir(files[0])
        if output is None and len(given) > 1 and (dropped or page) and not index_path:
            output = os.devnull  # the user only wants to look
        try:
            targets = paths.targets(given, output or "-", several)
            folders = [path for path in (*(() if given[0].pictures else files), against, index_path) if path]
            written = [*(path for target in targets for path in target.files()), *filter(None, (dropped, page))]
            paths.require_apart([*given, *reference], folders, written)
        except paths.PathsError as error:
            raise click.UsageError(str(error)) from None

        listing = _listing(form, exits.enter_context(writing(dropped)), several) if dropped else None
        page_out, report = exits.enter_context(writing(page)) if page else None, None
        if page:
            report = exits.enter_context(closing(Report(settings["metric"], settings["r"], given[0].pictures)))
        with Run(settings, reading, listing, report) as run:
            if index_path:
                run.clean_and_remember(targets, index_path, index)
            else:
                run.clean(targets, reference or index)
        reading.skipped.tell(terminal.note)
        if run.repeated_files:
            terminal.note(f"the index had {terminal.count(run.repeated_files, 'file')} already, so the result stands.")
        noun = "picture" if given[0].pictures else "document" if given[0].documents else "row"
        empty = f" ({run.empty:,} {'blank' if given[0].pictures else 'empty'})" if run.empty else ""
        summary = f"Kept {run.kept:,} of {terminal.count(run.rows, noun)}{empty}, and dropped {run.rows - run.kept:,}."
        if report and page_out:
            report.write(page_out, summary)
    terminal.say(summary)


def _list_format(dropped: str | None, page: str | None) -> str:
    from lshstore.files import compression, formats

    if page and formats.is_named(page):
        raise click.UsageError("The report is a web page, so give it a name that ends in .html.")
    suffix = compression.inner_suffix(dropped or "")
    if not formats.may_be_text(suffix):
        raise click.UsageError("--dropped writes .csv, .tsv or .jsonl.")
    return {".csv": "csv", ".tsv": "tsv"}.get(suffix, "json")


def _listing(form: str, out: IO[bytes], several: bool) -> Callable[["Drop"], None]:
    """The rows of a lone file need not name it."""
    names = ("file", "row", "line", "id", "kept_file", "kept_row", "kept_line", "kept_id", "distance")
    first = 0 if several else 1
    line = results.line_maker(form, names[first:], on_terminal=out.isatty())
    if form != "json":
        out.write(line(names[first:]).encode())

    def add(drop: "Drop") -> None:
        out.write(line((*drop.place[first:], *drop.kept, drop.distance)).encode(errors="backslashreplace"))

    return add


def _memory(path: str | None) -> Any:
    from lshstore.storage.system.folders import is_vacant

    return lshstore.open(path) if path and not is_vacant(Path(path).expanduser()) else nullcontext()


def _settled(given: dict[str, Any], similarity: float | None, memory: "lshstore.Index | None") -> dict[str, Any]:
    """The settings for comparing rows: the user's, and else those that the index was made with."""
    from lshstore.common.settings import POINT_OPTIONS
    from lshstore.index import handle_of

    held = {} if memory is None else handle_of(memory).settings().options()
    metric = given.get("metric") or held.get("metric") or "jaccard"
    given = options.loaded(given, metric, held.get("dim"))
    if similarity is not None:
        if "r" in given or metric not in ("jaccard", "cosine"):
            raise click.UsageError("Give --similarity, for jaccard and cosine only, or the distance --r, but not both.")
        given["r"] = round(1 - similarity, 12)
    for name in ("metric", "dim", "shingle", "p", "dtype"):
        if held and name in given and given[name] != held[name]:
            raise InvalidInputError(f"The index has the {name} {held[name]}, so --{name} cannot be {given[name]}.")
    if "r" in given and given["r"] != held.get("r"):
        held = {name: held.get(name) for name in (*POINT_OPTIONS, "seed")}
    settings = {name: value for name, value in (held | given).items() if value is not None and name != "filterable"}
    if "r" not in settings:
        raise click.UsageError("Missing option '--similarity' (such as 0.8), or the distance '--r'.")
    by_hand = "tables" in settings and "hashes" in settings
    return {"metric": metric, "seed": _SEED, **({} if by_hand else {"delta": _DELTA}), **settings}

"""The page that `dedup --report` writes: one HTML file with no script and no outside link, and of bounded size."""

import base64
import io
import os
import re
import tempfile
from array import array
from collections.abc import Iterator
from contextlib import suppress
from difflib import SequenceMatcher
from html import escape
from typing import IO, Any, NamedTuple

import numpy as np

from lshstore.common import payloads
from lshstore.common.packed import Array
from lshstore.dedup.drops import Drop, Place
from lshstore.files import escapes, pictures
from lshstore.native.threads import in_parts

_GROUPS = 50
_MEMBERS = 5  # dropped rows shown of each group
_BINS = 10
_COMPARED = 12_000  # characters of a text
_SHOWN = 1200  # characters of a text, not counting what is left out between its differences
_CONTEXT = 12  # words on each side of a difference
_NAME = 160
_THUMBNAIL = 200
# A word or another character, with the blanks after it. Scripts without blanks between words go by the character.
_TOKEN = re.compile(r"(?:[^\W\u2e80-\ud7ff]{1,40}|.)\s{0,8}", re.DOTALL)
_GAP = '<span class="gap"> … </span>'

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Near-duplicates</title>
<style>
:root { color-scheme: light dark }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 75rem; margin: 2rem auto; padding: 0 1rem }
section { border: 1px solid #8885; border-radius: 8px; padding: 0 1rem 1rem; margin: 1rem 0 }
h3 { font-size: 1rem; margin: .8rem 0 0 }
figure { margin: 0; min-width: 0; overflow-wrap: anywhere }
figcaption, .gap, .more { color: color-mix(in srgb, currentColor 68%, transparent) }
figcaption { font-size: .85rem }
.pair { display: grid; grid-template-columns: 1fr 1fr; gap: 0 1.5rem; margin-top: .8rem }
.pair + .pair { border-top: 1px solid #8883; padding-top: .8rem }
.pair figure { display: grid; grid-row: span 2; grid-template-rows: subgrid }
figure div { white-space: pre-wrap }
del, ins { text-decoration: none; border-radius: 2px }
del { background: #e5484d44 }
ins { background: #30a46c44 }
.pictures { display: grid; grid-template-columns: repeat(auto-fill, minmax(170px, 1fr)); gap: 1rem; margin-top: .8rem }
img { display: block; width: 100%; height: 140px; object-fit: contain; background: #8882; margin-bottom: .3rem }
.kept img { outline: 3px solid #30a46c }
table { width: 100%; max-width: 45rem; border-spacing: 0 2px; font-variant-numeric: tabular-nums }
th, td { text-align: right; white-space: nowrap; padding-right: .8rem }
td:last-child { width: 100% }
.bar { height: 1.1rem; background: #3e7bd6 }
.more { margin: .8rem 0 0 }
</style>
<h1>Near-duplicates</h1>
"""


class _Member(NamedTuple):
    drop: Drop
    text: str
    kept_text: str


class Report:
    """It gathers the dropped rows in a temporary file, since the largest groups are known only at the end."""

    def __init__(self, metric: str, radius: float, of_pictures: bool) -> None:
        self._metric, self._radius, self._of_pictures = metric, radius, of_pictures
        self._similarity = metric in ("jaccard", "cosine")
        self._spool = tempfile.TemporaryFile(prefix="lshstore-")  # noqa: SIM115
        self._groups, self._ends, self._distances = array("q"), array("q", [0]), array("d")

    def close(self) -> None:
        with suppress(OSError):  # what is not yet written is no longer needed
            self._spool.close()

    def add(self, drop: Drop, point: Any, kept_point: Any) -> None:
        size = self._spool.write(payloads.pack([*drop, self._text(point), self._text(kept_point)]))
        self._ends.append(self._ends[-1] + size)
        self._groups.append(hash(repr(drop.kept)))
        self._distances.append(drop.distance)

    def _text(self, point: Any) -> str:
        if isinstance(point, np.ndarray) and self._metric == "hamming":
            point = (np.packbits(point) if point.dtype == bool else point).tobytes()
        if isinstance(point, np.ndarray):
            point = " ".join(f"{number:.4g}" for number in point[:_SHOWN].tolist())
        elif isinstance(point, set | frozenset):
            point = ", ".join(map(str, escapes.plain_point(point, bits=False)))
        text = "" if point is None else point.hex() if isinstance(point, bytes) else str(point)
        return text if len(text) <= _COMPARED else f"{text[:_COMPARED]} …"

    def write(self, out: IO[bytes], summary: str) -> None:
        out.writelines(part.encode() for part in self._page(summary))

    def _page(self, summary: str) -> Iterator[str]:
        yield f"{_HEAD}<p>{_plain(summary)}</p>\n"
        if not self._groups:
            return
        groups, distances = np.array(self._groups), np.array(self._distances)
        yield from self._histogram(distances)
        keys, firsts, sizes = np.unique(groups, return_index=True, return_counts=True)
        largest = np.lexsort((firsts, -sizes))[:_GROUPS]
        some = f"The {len(largest)} largest of {len(keys):,} groups" if len(keys) > _GROUPS else "Groups, largest first"
        yield f"<h2>{some}</h2>\n"
        for number, group in enumerate(largest.tolist(), 1):
            rows = np.flatnonzero(groups == keys[group])
            # The least alike tell best whether the threshold is right.
            members = list(map(self._member, rows[np.argsort(-distances[rows], kind="stable")[:_MEMBERS]].tolist()))
            yield f"<section><h3>Group {number}: 1 kept, {len(rows):,} dropped</h3>\n"
            yield from self._pictures(members) if self._of_pictures else map(self._pair, members)
            if len(rows) > _MEMBERS:
                yield f'<p class="more">And {len(rows) - _MEMBERS:,} more, at least as alike.</p>'
            yield "</section>\n"

    def _member(self, row: int) -> _Member:
        self._spool.seek(self._ends[row])
        place, kept, distance, *texts = payloads.unpack(self._spool.read(self._ends[row + 1] - self._ends[row]))
        return _Member(Drop(Place(*place), Place(*kept), distance), *texts)

    def _histogram(self, distances: Array) -> Iterator[str]:
        if self._metric in ("hamming", "edit") or not self._radius:
            step = int(self._radius) // (2 * _BINS) + 1
            counts = np.bincount(distances.astype(np.int64) // step, minlength=int(self._radius) // step + 1)
            labels = [f"{step * i}" + f" to {step * (i + 1) - 1}" * (step > 1) for i in range(len(counts))]
            labels = ["1"] if self._similarity else labels
        else:
            counts, edges = np.histogram(distances.clip(0, self._radius), _BINS, (0, self._radius))
            ends = [(1 - edges[i + 1], 1 - edges[i]) if self._similarity else edges[i : i + 2] for i in range(_BINS)]
            labels = [f"{low:.4g} to {high:.4g}" for low, high in ends]
        what = "similarity to" if self._similarity else "distance" + " in bits" * (self._metric == "hamming") + " from"
        yield f"<h2>Dropped, by {what} the one kept</h2>\n<table>\n<tr><th>{what.split()[0]}<th>dropped<th>\n"
        for label, count in zip(labels, counts.tolist(), strict=True):
            bar = f'<div class="bar" style="width: {100 * count / counts.max():.1f}%"></div>'
            yield f"<tr><td>{label}<td>{count:,}<td>{bar}\n"
        yield "</table>\n"

    def _verdict(self, drop: Drop) -> str:
        measure = f"similarity {1 - drop.distance:.3f}" if self._similarity else f"distance {drop.distance:.4g}"
        return f"<b>Dropped, {measure}</b>"

    def _pair(self, member: _Member) -> str:
        left, right = _compared(member.kept_text, member.text)
        sides = (("<b>Kept</b>", member.drop.kept, left), (self._verdict(member.drop), member.drop.place, right))
        figures = (
            f'<figure><figcaption>{verdict} · {_name(place)}</figcaption><div dir="auto">{text}</div></figure>'
            for verdict, place, text in sides
        )
        return f'<div class="pair">{"".join(figures)}</div>\n'

    def _pictures(self, members: list[_Member]) -> Iterator[str]:
        shown = [("<b>Kept</b>", members[0].drop.kept), *((self._verdict(m.drop), m.drop.place) for m in members)]
        thumbnails = in_parts(lambda at, _: _thumbnail(shown[at][1].file), len(shown), 1)
        yield '<div class="pictures">'
        for at, ((verdict, place), (image, facts)) in enumerate(zip(shown, thumbnails, strict=True)):
            caption = f"{verdict}<br><bdi>{_plain(str(place.id))}</bdi><br>{facts}"
            yield f'<figure class="{"dropped" if at else "kept"}">{image}<figcaption>{caption}</figcaption></figure>\n'
        yield "</div>"


def _plain(text: str) -> str:
    return "".join(
        part if part in "\n\t" else escape(escapes.printable(part)) for part in re.split(r"\r?(\n|\t)", text)
    )


def _name(place: Place) -> str:
    at = f"line {place.line}" if place.line else None if place.row is None else f"row {place.row}"
    parts = [str(part) for part in (place.file, at, None if place.id is None else f"id {place.id}") if part]
    return ", ".join(f"<bdi>{_plain(p if len(p) <= _NAME else f'…{p[-_NAME:]}')}</bdi>" for p in parts)


def _thumbnail(path: str | None) -> tuple[str, str]:
    """An element, and the picture's size in words."""
    try:
        image, (width, height) = pictures.shown(path or "", _THUMBNAIL)
        image.thumbnail((_THUMBNAIL, _THUMBNAIL))
        image.info.clear()  # a comment would be saved again, however long
        image.save(packed := io.BytesIO(), "JPEG", quality=70)
        facts = f"{width} × {height}, {os.path.getsize(path or '') / 1000:,.0f} kB"
    except Exception:  # an index may remember a picture that is gone, and Pillow's decoders raise many kinds
        return "", "The picture is not at hand."
    return f'<img alt="" src="data:image/jpeg;base64,{base64.b64encode(packed.getvalue()).decode()}">', facts


def _shared_start(a: list[str], b: list[str]) -> int:
    return next((at for at, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))


def _compared(kept: str, dropped: str) -> tuple[str, str]:
    """Both as HTML, with what only one of them has marked, and long stretches that they share left out."""
    a, b = _TOKEN.findall(kept), _TOKEN.findall(dropped)
    start = _shared_start(a, b)
    end = _shared_start(a[start:][::-1], b[start:][::-1])
    middles = a[start : len(a) - end], b[start : len(b) - end]
    steps = [(True, a[:start], b[:start])]
    steps += [
        (kind == "equal", middles[0][i:j], middles[1][k:m])
        for kind, i, j, k, m in SequenceMatcher(None, *middles).get_opcodes()
    ]
    steps.append((True, a[len(a) - end :], b[len(b) - end :]))
    left, right, room = list[str](), list[str](), _SHOWN
    for same, ours, theirs in steps:
        first, second = "".join(ours), "".join(theirs)
        if same:
            long = len(ours) > 3 * _CONTEXT and len(kept) > _SHOWN / 2
            parts = ["".join(ours[:_CONTEXT]), "".join(ours[-_CONTEXT:])] if long else [first]
            left.append(_GAP.join(map(_plain, parts)))
            right.append(left[-1])
            room -= sum(map(len, parts))
        else:
            for side, tag, text in ((left, "del", first), (right, "ins", second)):
                side.append(f"<{tag}>{_plain(text[:room])}</{tag}>" if text else "")
            room -= max(len(first), len(second)) + len("<del></del>")
        if room <= 0:
            return "".join([*left, _GAP]), "".join([*right, _GAP])
    return "".join(left), "".join(right)

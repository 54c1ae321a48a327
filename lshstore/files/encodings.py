"""Which encoding a file's bytes are in."""

import codecs
import re

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_WINDOWS_PAGES = [*(f"cp{number}" for number in range(1250, 1258)), "cp874", "cp932", "gb18030", "cp949", "cp950"]
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_START = 4096  # bytes that tell text from binary data, and UTF-16 from the rest
_RARE = 20  # one in this many is taken for an exception, not for the rule
_ENOUGH_BYTES = 12  # fewer different ones than this fit many code pages

# What another alphabet looks like when read as Western: long runs of accents, or symbols inside words.
_SYMBOL = r"[ƒ†‡ˆ‰˜¢¤¥¦¨¬¯±¶¸¹³¼½¾×÷]"
_NOT_WESTERN = re.compile(rf"[À-ÿ]{{4}}|(?<![A-Za-z])[À-ÿ]{{3}}|{_SYMBOL}[^\W\d]|[^\W\dm]{_SYMBOL}|[^\W\d][¡¿]|�")


def marked(head: bytes) -> tuple[bytes, str | None]:
    """The byte-order mark, and the encoding that it or a pattern of zero bytes declares."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return mark, encoding
    even, odd = head[:_START:2].count(0), head[1:_START:2].count(0)
    if max(even, odd) > min(len(head), _START) / 4 and min(even, odd) * _RARE < max(even, odd):
        return b"", "utf-16-le" if odd > even else "utf-16-be"
    return b"", None


def is_binary(head: bytes) -> bool:
    """Whether it has many zeros, or the mixture of control codes that numbers and compressed data have."""
    start = head[:_START]
    controls = _CONTROLS.findall(start)
    return start.count(0) > max(2, len(start) // 16) or (len(controls) > len(start) // 32 and len(set(controls)) > 7)


def detected(data: bytes) -> str | None:
    """The encoding of unmarked bytes that are not all ASCII, or None if they do not tell."""
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(data)
    bad = len(re.findall("[\udc80-\udcff]", text)) or text.isascii()  # the decoder holds back an odd last byte
    # Other encodings seldom make valid UTF-8, so a few bad bytes among good ones are damage, to be reported.
    if not bad or len(text) - len(text.encode("ascii", "ignore")) - bad >= bad:
        return "utf-8"
    lines = b"\n".join([line for line in data.splitlines() if not line.isascii()][:2000])
    western = lines.decode("cp1252", "replace")
    words = re.findall(r"\S*[^\x00-\x7f]\S*", western[:20_000])
    odd = sum(1 for word in words if _NOT_WESTERN.search(word))
    # Statistics take a few Western accents for Baltic or Czech ones as often as not.
    if "�" not in western and odd * _RARE < len(words) + 1 and not (odd and len(words) < _RARE):
        return "cp1252"
    if len(set(lines) - set(range(128))) < _ENOUGH_BYTES:
        return None
    # First the foreign words alone, since a table's digits and separators would drown them.
    foreign = b" ".join(word for word in re.split(rb"[\s,;\"]+", lines) if not word.isascii())
    return _by_statistics(foreign) or _by_statistics(lines)


def _by_statistics(data: bytes) -> str | None:
    from charset_normalizer import from_bytes

    matches = list(from_bytes(data, cp_isolation=_WINDOWS_PAGES))
    if not matches:
        return None
    best, *others = matches
    tied = any((other.chaos, other.coherence) == (best.chaos, best.coherence) for other in others)
    return None if tied else best.encoding

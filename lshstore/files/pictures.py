"""Pictures as perceptual hashes, through Pillow and ImageHash."""

import os
import re
from typing import Any, NamedTuple

import numpy as np

from lshstore.files.extras import require

BITS = 64
RADIUS = 6  # chosen with `python -m tools.bench photos`; docs/duplicates.md has the figures
_DECODED_SIDE = 512  # a JPEG is decoded at a fraction of its size, down to this. The hash looks at 32 × 32.
_NAME = re.compile(r"\.(jpe?g|jpe|jfif|png|gif|bmp|webp|tiff?|avif|hei[cf]|jp2|p[pg]m)", re.IGNORECASE)


class Picture(NamedTuple):
    hash: bytes
    pixels: int
    blank: bool  # of one colour, which the hash cannot tell from another


def is_named(path: str) -> bool:
    return bool(_NAME.fullmatch(os.path.splitext(path)[1]))


def fit(settings: dict[str, Any]) -> bool:
    """Whether these options of `create` could be for pictures."""
    return settings.get("metric", "hamming") == "hamming" and "shingle" not in settings and not settings.get("r", 0) % 1


def with_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Unless the user asks for other tables, they miss nothing."""
    bits = settings.get("dim", BITS)
    own_plan = any(name in settings for name in ("family", "tables", "hashes", "textbook", "r_max"))
    return (
        {"metric": "hamming", "dim": bits, "r": RADIUS * bits // BITS} | ({} if own_plan else {"delta": 0}) | settings
    )


def require_libraries() -> None:
    for module in ("PIL.Image", "imagehash"):
        require(module, "images")


def shown(path: str, side: int = _DECODED_SIDE) -> tuple[Any, tuple[int, int]]:
    """The picture as a viewer shows it, upright and on white, perhaps reduced; and its full width and height."""
    pillow = require("PIL.Image", "images")
    with pillow.open(path) as stored:
        size = stored.size
        stored.draft(None, (side, side))
        reduced = stored.size
        image = require("PIL.ImageOps", "images").exif_transpose(stored)
    if image.mode.startswith(("I", "F")):  # converting would clip all but the darkest of 16 bits to white
        levels = np.asarray(image, np.float32)
        image = pillow.fromarray((levels * (255 / (levels.max() or 1))).clip(0).astype(np.uint8))
    if image.has_transparency_data:
        image = pillow.alpha_composite(pillow.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode in ("L", "RGB") else image.convert("RGB"), size if image.size == reduced else size[::-1]


def hashed(image: Any, bits: int = BITS) -> bytes:
    """pHash: the signs of the lowest frequencies of the picture in grey."""
    return np.packbits(require("imagehash", "images").phash(image, round(bits**0.5)).hash).tobytes()


def read(path: str, bits: int) -> Picture | str:
    """A text is why it cannot be read."""
    try:
        image, (width, height) = shown(path)
        grey = image.convert("L")
        darkest, lightest = grey.getextrema()
        return Picture(hashed(grey, bits), width * height, darkest == lightest)
    except MemoryError:
        raise
    except Exception as error:  # Pillow's decoders raise many kinds
        unknown = isinstance(error, require("PIL", "images").UnidentifiedImageError)
        return "it is in no format that Pillow knows" if unknown else getattr(error, "strerror", None) or str(error)

"""The libraries that only some formats need."""

from importlib import import_module
from typing import Any

from lshstore.errors import InvalidInputError

_PACKAGES = {"PIL": "Pillow", "imagehash": "ImageHash", "backports": "backports.zstd"}


def require(module: str, extra: str) -> Any:
    """Import what an extra installs."""
    try:
        return import_module(module)
    except ImportError:
        top = module.partition(".")[0]
        raise InvalidInputError(
            f"This format needs {_PACKAGES.get(top, top)}. Install it, or lshstore's `{extra}` extra."
        ) from None

"""The operating systems that lshstore runs on."""

import sys

from lshstore.errors import UnsupportedError


def require_posix() -> None:
    """The packages that need POSIX call it as they are imported, so that no missing module is reported first."""
    if sys.platform == "win32":
        raise UnsupportedError(
            "lshstore does not run on Windows itself, since it needs POSIX file locks. Run it in WSL 2 "
            "(`wsl --install`), and keep the index in the Linux file system, not under /mnt/c."
        )

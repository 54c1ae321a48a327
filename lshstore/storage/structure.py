"""Check LMDB's own structure, without letting LMDB near it."""

import os
from pathlib import Path

from lshstore.storage import layout

_TRIES = 5


def structure_problems(folder: Path) -> list[str]:
    """Others may write meanwhile, if the caller has a read transaction open: it keeps later pages in place too."""
    from lmdb import verify

    file = folder / layout.DATA_FILE
    for _ in range(_TRIES):
        size = os.stat(file).st_size
        try:
            found = verify.verify(str(file), subdir=False)  # type: ignore[no-untyped-call]
        except (verify.VerifyError, ArithmeticError, LookupError, MemoryError, ValueError) as error:
            found = [str(error) or "it claims an impossible size"]
        if not found or os.stat(file).st_size == size:  # it notes the size first, so a commit can slip in between
            break
    return [f"LMDB's structure is damaged: {problem}." for problem in found]

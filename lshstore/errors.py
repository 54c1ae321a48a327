"""Every error that lshstore raises."""


class LSHStoreError(Exception):
    """The base of all of lshstore's errors."""


class InvalidInputError(LSHStoreError, ValueError):
    """A point, id, payload, setting or file that cannot be used. Nothing was changed."""

    # For a fault in one row of a batch: its position, and the cause without it ("has 3 numbers, but ...").
    # Callers that know where the row came from, such as a file's line, word the message again from these.
    _row: int | None = None
    _cause: str = ""


class DuplicateIdError(LSHStoreError, ValueError):
    """The id is taken, or stands twice in one batch."""

    _row: int | None = None
    _cause: str = ""


class UnknownIdError(LSHStoreError, KeyError):
    """No point has this id."""

    def __str__(self) -> str:
        return str(self.args[0]) if self.args else ""  # KeyError would quote the sentence


class IndexNotFoundError(LSHStoreError, FileNotFoundError):
    """The path holds no index."""


class IndexExistsError(LSHStoreError, FileExistsError):
    """The path is taken."""


class IndexBusyError(LSHStoreError):
    """The operation needs the index to itself, and something else is using it."""


class CorruptIndexError(LSHStoreError):
    """The index's file is damaged."""


class FormatVersionError(LSHStoreError):
    """A newer release of lshstore wrote this index."""


class StorageError(LSHStoreError, OSError):
    """The file system refused: it is full, or read-only, or failing. The write was rolled back."""


class ReadOnlyError(LSHStoreError):
    """A write to an index that was opened read-only."""


class ClosedError(LSHStoreError):
    """The index has been closed."""


class UnsupportedError(LSHStoreError):
    """This index cannot answer that kind of question."""


def bad_row(
    row: int, cause: str, kind: type[InvalidInputError | DuplicateIdError] = InvalidInputError
) -> InvalidInputError | DuplicateIdError:
    """The error for one row of a batch. `cause` continues the sentence "row 41 ..."."""
    error = kind(f"row {row} {cause}.")
    error._row, error._cause = row, cause
    return error

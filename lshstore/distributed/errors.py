"""What a call raises when some of its shards fail."""

from collections.abc import Iterable, Mapping

from lshstore import errors

# These are about the call, so any shard would say the same.
CALLERS_ERRORS = (errors.InvalidInputError, errors.DuplicateIdError, errors.UnknownIdError, errors.UnsupportedError)
# Callers handle these by their kind, as they do on one index.
_KEPT_KINDS = (errors.CorruptIndexError, errors.FormatVersionError, errors.IndexBusyError, errors.IndexExistsError)

MAY_LAND = "A shard that did not answer may have committed its part, or may still do so later."


class ShardError(errors.LSHStoreError):
    """Some shards are missing, or failed. `shards` lists their numbers."""

    def __init__(self, message: str, shards: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.shards = sorted(shards)


class Missing(Exception):
    """No worker answers for a shard. The text continues the sentence "shard 3 ..."."""


def describe(number: int, error: Exception) -> str:
    """What happened to a shard, without a full stop."""
    if isinstance(error, Missing):
        return f"shard {number} {error}"
    return f"shard {number} failed ({type(error).__name__}: {str(error).rstrip('.')})"


def failure(path: str, failed: Mapping[int, Exception], advice: str = "") -> Exception:
    """One error for all the shards that failed. Only writes give `advice`."""
    first = failed[min(failed)]
    if advice and any(isinstance(error, Missing | errors.ClosedError) for error in failed.values()):
        advice = f"{MAY_LAND} {advice}"
    if not advice and all(isinstance(error, CALLERS_ERRORS) for error in failed.values()):
        return first
    message = (
        f"In the index at {path}, {'; '.join(describe(*each) for each in sorted(failed.items()))}. {advice}".rstrip()
    )
    alike = all(type(error) is type(first) for error in failed.values())
    kept = alike and not advice and isinstance(first, _KEPT_KINDS)
    error = type(first)(message) if kept else ShardError(message, failed)
    error.__cause__ = None if isinstance(first, Missing) else first
    return error

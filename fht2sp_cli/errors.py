"""The failures that a user can mend. Each message names the cause and the cure, in a line or two."""


class Fht2spError(Exception):
    """A failure that the command line reports without a traceback."""

    exit_status = 1


class UsageError(Fht2spError, ValueError):
    """An argument, or a combination of them, that makes no sense."""

    exit_status = 2


class DataError(Fht2spError, ValueError):
    """Pixels that cannot be summed as asked."""


class FileError(Fht2spError):
    """A file that cannot be read or written."""


class ResourceError(Fht2spError):
    """Too little memory or disk space."""


def explain(error: BaseException) -> str:
    """The message for any failure, ours or the system's."""
    if isinstance(error, Fht2spError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; give a --max-memory that the system can grant"
    return str(error) if isinstance(error, OSError) else f"{type(error).__name__}: {error}"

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

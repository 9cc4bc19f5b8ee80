"""Opening a file, or standard input, for reading."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from fht2sp_cli.errors import FileError, UsageError
from fht2sp_cli.files.names import STANDARD_STREAM, input_name, reason

_CURES = {
    errno.EACCES: "check its permissions",
    errno.EISDIR: "name a file in it, or use `fht2sp batch` for a whole folder",
    errno.EIO: "check the disk or the network share",
}


@contextmanager
def opened(path: str) -> Iterator[BinaryIO]:
    """The binary stream that `path` names. A failure to open or read it becomes a FileError."""
    if not path or "\0" in path:
        raise FileError(f"cannot read {input_name(path)}: that is not a file name")
    try:
        if path != STANDARD_STREAM:
            with Path(path).open("rb") as file:
                yield file
        elif sys.stdin is None or sys.stdin.isatty():
            raise UsageError("'-' means standard input, but nothing is piped in; pipe a file, or name one")
        else:
            yield sys.stdin.buffer
    except (OSError, UnicodeEncodeError) as error:
        cure = _CURES.get(getattr(error, "errno", 0), "check the name")
        if isinstance(error, FileNotFoundError) and "://" in path:
            cure = "addresses are never fetched, so download the file first"
        raise FileError(f"cannot read {input_name(path)}: {reason(error)}; {cure}") from error

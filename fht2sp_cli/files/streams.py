"""Standard input and output, pipes and devices: what is read or written once, in order, and never replaced."""

import errno
import io
import os
import re
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

from fht2sp_cli.errors import UsageError
from fht2sp_cli.files.names import STANDARD_STREAM


def is_stream(path: str) -> bool:
    """Whether `path` is standard input or output, an open descriptor, a device or a pipe."""
    if path == STANDARD_STREAM or re.fullmatch(r"/dev/std(out|err)|/(dev|proc/self)/fd/\d+", path):
        return True
    try:
        mode = os.stat(path).st_mode
    except (OSError, ValueError):
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def first_bytes(path: str, count: int) -> bytes:
    """The start of a file. A stream is left unread, and gives nothing, as does a file that cannot be read."""
    with suppress(OSError, ValueError):
        if not is_stream(path):
            with open(path, "rb") as file:
                return file.read(count)
    return b""


def standard_input() -> BinaryIO:
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("'-' means standard input, but nothing is piped in; pipe a file, or name one")
    return io.BufferedReader(_Waiting(sys.stdin.fileno())) if _is_non_blocking(sys.stdin) else sys.stdin.buffer


@contextmanager
def writing_to(path: str) -> Iterator[BinaryIO]:
    """A stream to write to. "-" is standard output."""
    if path != STANDARD_STREAM:
        # Appending spares what a shell's >> has behind /dev/stdout.
        with closing(open(path, "ab")) as file:
            yield file
        return
    if sys.stdout is None:
        raise OSError(errno.EBADF, "it is closed")
    sys.stdout.flush()
    if isinstance(getattr(sys.stdout.buffer, "raw", sys.stdout.buffer), io.FileIO):
        # Python's own stream may be unbuffered, and then lose a short write, or else fail again at exit.
        descriptor = sys.stdout.fileno()
        raw = _Waiting(descriptor) if _is_non_blocking(sys.stdout) else io.FileIO(descriptor, "w", closefd=False)
        with closing(io.BufferedWriter(raw)) as file:
            yield file
    else:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()


@contextmanager
def closing(file: BinaryIO) -> Iterator[BinaryIO]:
    """Close a file. After a failure, a second one in flushing it must not hide the first."""
    try:
        yield file
        file.close()
    finally:
        with suppress(OSError):
            file.close()


def _is_non_blocking(stream: Any) -> bool:
    with suppress(OSError, ValueError, AttributeError):  # no descriptor, or Windows
        return not os.get_blocking(stream.fileno())
    return False


class _Waiting(io.RawIOBase):
    """A descriptor that the parent process left non-blocking, as Node.js does, used as if it blocked.

    Its mode is shared with that process, so it must not be changed.
    """

    def __init__(self, descriptor: int) -> None:
        import select

        self._descriptor, self._select = descriptor, select.select

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._select([self._descriptor], [], [])
        return os.readv(self._descriptor, [buffer])

    def write(self, data: Any) -> int:
        self._select([], [self._descriptor], [])
        return os.write(self._descriptor, data)

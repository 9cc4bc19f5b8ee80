"""The bytes of an input file, addressable at random without being held in memory.

Decoders get these bytes and never a path, so no library can take a name for an address or a pattern.
"""

import io
import mmap
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

from fht2sp_cli.errors import Fht2spError, FileError, ResourceError
from fht2sp_cli.files import signatures
from fht2sp_cli.files.inputs import opened
from fht2sp_cli.files.names import input_name, reason
from fht2sp_cli.resources.sizes import MIB
from fht2sp_cli.resources.workspace import Workspace

_SMALL = 2 * MIB  # files up to this size are simply read


@dataclass(frozen=True)
class Source:
    name: str  # for messages
    data: bytes | mmap.mmap

    def stream(self) -> BinaryIO:
        """A file object with a position of its own, for libraries that want one."""
        if isinstance(self.data, bytes):
            return io.BytesIO(self.data)
        return io.BufferedReader(_MappedStream(self.data))

    def need(self, end: int) -> None:
        """Refuse a file that stops before byte `end`."""
        if end > len(self.data):
            raise self.cut_short()

    def cut_short(self) -> FileError:
        return FileError(f"{self.name} is cut short at {len(self.data):,} bytes; copy or save it again")

    def damaged(self, cause: str) -> FileError:
        return FileError(f"{self.name} is damaged or cut short ({cause}); copy or save it again")

    def unsupported(self, what: str) -> FileError:
        return FileError(f"{self.name} holds {what}, which cannot be read; save it as grey or RGB TIFF or PNG")

    @contextmanager
    def decoding(self) -> Iterator[None]:
        """Turn whatever a decoder raises into our own errors: on bad bytes, libraries raise any kind."""
        try:
            yield
        except Fht2spError:
            raise
        except MemoryError as error:
            raise ResourceError(
                f"memory ran out in decoding {self.name}; give a lower --max-memory, to use the disk instead"
            ) from error
        except ImportError as error:
            raise FileError(f"cannot decode {self.name}: {reason(error)}; install fht2sp again") from error
        except Exception as error:
            if "truncated" in str(error).lower():
                raise self.cut_short() from error
            raise self.damaged(reason(error)) from error


def load(path: str, workspace: Workspace | None) -> Source:
    """Map a file, or drain a pipe into the workspace's scratch folder."""
    name = input_name(path)
    with opened(path) as file:
        data = _map(file) or file.read(_SMALL + 1)
        if isinstance(data, bytes) and len(data) > _SMALL:
            data = _spool(data, file, name, workspace or Workspace())
    if not len(data):
        raise FileError(f"{name} is empty; check the step that made it")
    return Source(name, data)


def _map(file: BinaryIO) -> mmap.mmap | None:
    with suppress(OSError, ValueError):  # pipes, and some file systems, cannot be mapped
        status = os.fstat(file.fileno())
        if stat.S_ISREG(status.st_mode) and status.st_size > _SMALL and file.tell() == 0:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return None


def _spool(head: bytes, rest: BinaryIO, name: str, workspace: Workspace) -> mmap.mmap:
    identify(Source(name, head))  # or an endless stream of something else would fill the disk
    folder = workspace.scratch_dir
    try:
        with tempfile.TemporaryFile(dir=folder, prefix="fht2sp-") as scratch:
            scratch.write(head)
            shutil.copyfileobj(rest, scratch, MIB)
            scratch.flush()
            return mmap.mmap(scratch.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        raise ResourceError(
            f"cannot keep {name} in a scratch file in {folder}: {reason(error)}; give another --scratch-dir"
        ) from error


def identify(source: Source) -> str:
    """The format of a file, or an error that says what it is instead."""
    head = source.data[:64]
    if kind := signatures.image_format(head):
        return kind
    if signatures.is_partial(head):
        raise source.cut_short()
    raise FileError(f"{source.name} is {signatures.describe(head)}; give a {signatures.FORMAT_NAMES} file")


class _MappedStream(io.RawIOBase):
    def __init__(self, data: mmap.mmap) -> None:
        self._data = data
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, len(self._data))[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        piece = memoryview(self._data)[self._position : self._position + len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

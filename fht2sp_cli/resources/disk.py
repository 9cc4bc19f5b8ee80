"""Disk space, claimed before it is used.

A write to a memory-mapped file on a full disk kills the process with SIGBUS, so every block is reserved
first, while a failure is still an ordinary error.
"""

import errno
import mmap
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from fht2sp_cli.errors import ResourceError
from fht2sp_cli.resources.sizes import MIB, format_size

_SLOW_TO_FREE = 64 * MIB


def check_free(folder: Path, size: int, what: str, cure: str) -> None:
    """Refuse at once if `folder` has no room for `size` bytes."""
    free = shutil.disk_usage(folder).free
    if size > free:
        raise ResourceError(
            f"{what} needs {format_size(size)} of disk space in {folder}, which has {format_size(free)} free; {cure}"
        )


def reserve(descriptor: int, size: int) -> None:
    """Give an empty file `size` bytes of zeros that are really on the disk, or raise OSError."""
    if hasattr(os, "posix_fallocate"):
        try:
            return os.posix_fallocate(descriptor, 0, size)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise
    written = 0
    while written < size:
        written += os.write(descriptor, bytes(min(MIB, size - written)))
    os.lseek(descriptor, 0, os.SEEK_SET)


def map_scratch(folder: Path, size: int, what: str) -> mmap.mmap:
    """Map `size` bytes of zeros from a file that has no name, and so cannot outlive the process."""
    cure = "give another --scratch-dir, or a larger --max-memory"
    try:
        check_free(folder, size, what, cure)
        with tempfile.TemporaryFile(dir=folder, prefix="fht2sp-") as file:
            reserve(file.fileno(), size)
            return mmap.mmap(file.fileno(), size)
    except OSError as error:
        raise ResourceError(
            f"cannot make a scratch file of {format_size(size)} in {folder} for {what}: {error.strerror}; {cure}"
        ) from error


def hand_over_nameless_files() -> None:
    """For a process about to exit: let a shell be the last to close its big nameless files.

    Whoever closes such a file last waits while the system frees it, about a second for each GiB. The shell
    only waits for this process to end, gives it a moment to close the rest of its files, and ends too.
    """
    big = []
    with suppress(OSError):
        for entry in list(Path("/proc/self/fd").iterdir()):
            with suppress(OSError):
                status = entry.stat()
                if status.st_nlink == 0 and status.st_size >= _SLOW_TO_FREE:
                    big.append(int(entry.name))
        if big:
            until_exit, _ = os.pipe()
            actions: list[tuple[Any, ...]] = [(os.POSIX_SPAWN_DUP2, until_exit, 0)]
            actions += [(os.POSIX_SPAWN_CLOSE, 1), (os.POSIX_SPAWN_CLOSE, 2)]
            for descriptor in big:
                os.set_inheritable(descriptor, True)
            os.posix_spawn("/bin/sh", ["sh", "-c", "read line; exec sleep 0.2"], {}, file_actions=actions)

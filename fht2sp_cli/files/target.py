"""What can be known about an output path before any work is done."""

import os
import stat
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress

from fht2sp_cli.errors import FileError, UsageError
from fht2sp_cli.files import formats
from fht2sp_cli.files.atomic import is_stream
from fht2sp_cli.files.names import (
    OUTPUT_SUFFIXES,
    PAGE_MARK,
    STANDARD_STREAM,
    input_name,
    output_name,
    printable,
    reason,
    suffix_of,
)
from fht2sp_cli.resources.limits import MIB


def output_suffix(path: str, suffixes: Sequence[str] = OUTPUT_SUFFIXES) -> str:
    """The extension that picks the format, in lower case. A stream with none gets TIFF."""
    suffix = suffix_of(path).lower()
    if not suffix and is_stream(path):
        suffix = ".tiff"
    if suffix not in suffixes:
        problem = f"the extension {printable(suffix)}" if suffix_of(path) else "no extension"
        raise UsageError(f"the output {output_name(path)} has {problem}; use one of {', '.join(suffixes)}")
    return suffix


def check_target(path: str, inputs: Iterable[str], suffixes: Sequence[str] | None = OUTPUT_SUFFIXES) -> None:
    """Refuse an output that could not be written. `suffixes=None` is for text, which may have any name."""
    name = output_name(path)
    if not path or "\0" in path:
        raise UsageError(f"the output {name} is not a file name")
    if path == STANDARD_STREAM:
        if suffixes is not None:
            output_suffix(path, suffixes)
            if sys.stdout is not None and sys.stdout.isatty():
                raise UsageError("'-' would write an image to the terminal; redirect it, or name a file")
        return
    try:
        old = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        old = None
    except (OSError, UnicodeEncodeError) as error:
        raise FileError(f"cannot write {name}: {reason(error)}; choose another name") from error
    if path.endswith(("/", os.sep)) or (old is not None and stat.S_ISDIR(old.st_mode)):
        raise FileError(f"the output {name} is a folder; name a file in it")
    if suffixes is not None:
        output_suffix(path, suffixes)
    if old is not None:
        if stat.S_ISREG(old.st_mode):
            _check_not_input(name, old, inputs)
        if not os.access(path, os.W_OK):
            raise FileError(f"cannot write {name}: it is read-only; change its permissions, or the name")
    if not is_stream(path):
        _check_folder(name, os.path.dirname(os.path.realpath(path)))


def check_apart(*outputs: str | None) -> None:
    """Refuse two outputs of one command that would land in the same place. None is no output."""
    places: set[str] = set()
    for path in filter(None, outputs):
        place = path if path == STANDARD_STREAM else os.path.realpath(path)
        if place in places and place != os.devnull:
            raise UsageError(f"two outputs would go to {output_name(path)}; give each its own place")
        places.add(place)


def first_bytes(path: str, count: int = formats.HEAD) -> bytes:
    """The start of a file. A stream is left unread, and gives nothing, as does a file that cannot be read."""
    with suppress(OSError, ValueError):
        if not is_stream(path):
            with open(path, "rb") as file:
                return file.read(count)
    return b""


def is_picture(path: str) -> bool:
    """Whether a file is there that begins as an image does."""
    return formats.image_format(first_bytes(path)) is not None


def check_not_two_scans(source: str, target: str) -> None:
    """Refuse what a shell makes of `deskew scans/*` where that matches two pictures: the second would be lost."""
    from pathlib import Path

    first, second = Path(source), Path(target)
    if first.parent != second.parent or source.lower() >= target.lower() or not is_picture(target):
        return
    head, own = first_bytes(target, MIB), first_bytes(source, MIB)
    if not own or head == own or PAGE_MARK in head or b'"command" : "deskew"' in head:
        return
    with suppress(OSError):
        matched = {path for path in first.parent.glob("[!.]*") if path.suffix in (first.suffix, second.suffix)}
        if matched == {first, second}:
            raise FileError(
                f"{output_name(target)} looks like a second scan, and would be replaced; "
                "to straighten both, add --out-dir DIR, or else remove it first"
            )


def _check_not_input(name: str, target: os.stat_result, inputs: Iterable[str]) -> None:
    for path in inputs:
        status = None
        with suppress(OSError, ValueError):  # a bad input is reported when it is read
            status = os.fstat(0) if path == STANDARD_STREAM else os.stat(path)
        if status is not None and os.path.samestat(status, target):
            raise UsageError(f"writing {name} would overwrite the input, {input_name(path)}; choose another name")


def _check_folder(name: str, folder: str) -> None:
    shown = printable(folder)
    if not os.path.isdir(folder):
        raise FileError(f"cannot write {name}: there is no folder {shown}; make it first")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise FileError(f"cannot write {name}: the folder {shown} is not writable; choose another")

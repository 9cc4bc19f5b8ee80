"""How a file tells that fht2sp wrote it. A rerun replaces such a file, where any other is kept (see `guard`).

TIFF and NPZ results have their record. Pictures and figures name the command as their software, or in a comment.
NPY has no place for text, so the blanks that pad its header go before the closing brace instead of after it.
A mark counts only in the place where we put it, so a file that another program has saved again is no longer ours.
"""

import os
import re
from contextlib import suppress
from typing import BinaryIO

from fht2sp_cli.resources.limits import MIB

_NEAR = MIB  # bytes from the start or the end in which a mark lies; a colour profile may come before it
_RECORD = '{"command" : "'
_PNG_HEADER = 33  # bytes of the signature and the first chunk
_PNG_MARK = rb"\0\0\0(.)tEXtSoftware\0fht2sp "
_JPEG_MARK = rb"\xff\xfe\0.fht2sp ([a-z]+)(?=\xff)"
_NPY_MARK = rb"(?<=\), )( +)\}\n"
_MARKS = (  # each gives the command
    rb"II(?:\*\0|\+\0\x08\0\0\0)\x10\0\0\0.{0,600}?" + re.escape(_RECORD.encode()) + rb"([a-z]+)",
    rb"II\*\0\x08\0\0\0.{0,600}?fht2sp ([a-z]+)\0",  # a TIFF overlay
    rb"\xff\xd8.*?" + _JPEG_MARK,
    rb"<\?xml.{0,1000}?<dc:title>fht2sp ([a-z]+)</dc:title>",
)


def mark(command: str) -> str:
    """The text that a picture or a figure carries."""
    return f"fht2sp {command}"


def marked_npy(header: bytes) -> bytes:
    return re.sub(rb"\}( +)\n\Z", rb"\1}\n", header)


def maker(path: str) -> str | None:
    """The command that wrote a file: "" for an NPY of ours, which does not say, and None for anyone else's file."""
    with suppress(OSError), open(path, "rb") as file:
        head = file.read(_NEAR)
        if head.startswith(b"\x89PNG") and (found := re.match(_PNG_MARK, head[_PNG_HEADER:], re.DOTALL)):
            return head[_PNG_HEADER + 8 :][: ord(found[1])].split()[-1].decode("ascii", "replace")
        if head.startswith((b"\x93NUMPY", b"PK")):  # an NPZ that is cut short has lost its record, but not this mark
            return _npz_maker(file) or ("" if re.search(_NPY_MARK, head[:256]) else None)
        if head.startswith(b"%PDF"):
            file.seek(max(file.seek(0, os.SEEK_END) - _NEAR, 0))
            found = re.search(rb"/Creator \(fht2sp ([a-z]+)\)\s*/Producer \(Matplotlib", file.read())
        else:
            found = next(filter(None, (re.match(each, head, re.DOTALL) for each in _MARKS)), None)
        return found[1].decode() if found else None
    return None


def _npz_maker(file: BinaryIO) -> str | None:
    file.seek(0)
    if file.read(2) != b"PK":
        return None
    import zipfile

    with suppress(Exception), zipfile.ZipFile(file).open("record.npy") as record:  # damage raises any kind
        text = record.read(1024).partition(b"\n")[2].decode("utf-32-le")
        return text.removeprefix(_RECORD).partition('"')[0] if text.startswith(_RECORD) else None
    return None


def without_mark(head: bytes) -> bytes:
    """The start of a PNG, JPEG or NPY result as releases before 0.3 wrote it, which had no mark."""
    if found := re.match(_PNG_MARK, head[_PNG_HEADER:], re.DOTALL):
        return head[:_PNG_HEADER] + head[_PNG_HEADER + 12 + ord(found[1]) :]
    if head.startswith(b"\x93NUMPY"):
        return re.sub(_NPY_MARK, rb"}\1\n", head, count=1)
    return re.sub(_JPEG_MARK, b"", head, count=1, flags=re.DOTALL)

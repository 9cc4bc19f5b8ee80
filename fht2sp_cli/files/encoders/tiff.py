"""Uncompressed TIFF, or BigTIFF past 4 GiB, written from first byte to last.

Every offset is known beforehand. So the exact size can be reserved, and a pipe will do as the output, which
tifffile's writer, as it seeks back, does not allow.
"""

import struct
from collections.abc import Sequence
from typing import BinaryIO

from fht2sp_cli.files.encoders.base import Contents, Encoder
from fht2sp_cli.files.frame import Array
from fht2sp_cli.files.planes import Plane

_CLASSIC_LIMIT = 2**32 - 1
_STRIP = 1 << 18  # bytes
_ALIGNMENT = 16
_ASCII, _SHORT, _LONG, _RATIONAL, _LONG8 = 2, 3, 4, 5, 16
_CODES = {_ASCII: "B", _SHORT: "H", _LONG: "I", _RATIONAL: "I", _LONG8: "Q"}
_SAMPLE_FORMATS = {"u": 1, "i": 2, "f": 3}


class TiffEncoder(Encoder):
    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        if not self._lay_out(big=False):
            self._lay_out(big=True)

    def _lay_out(self, big: bool) -> bool:
        """Make the bytes that go before each plane's values, if the offsets fit."""
        planes = self._contents.planes
        self._heads = []
        self.size = 0
        for index, plane in enumerate(planes):
            lead = bytes(-self.size % _ALIGNMENT)
            if index == 0:
                lead = struct.pack("<2sHHHQ", b"II", 43, 8, 0, 16) if big else struct.pack("<2sHI8x", b"II", 42, 16)
            start = self.size + len(lead)
            description = self._contents.record if index == 0 else ""
            if not big and plane.nbytes > _CLASSIC_LIMIT:
                return False
            values = start + len(_directory(_tags(plane, description, 0, big), 0, 0, big))
            self.size = values + plane.nbytes
            if not big and self.size + _ALIGNMENT > _CLASSIC_LIMIT:
                return False
            following = self.size + -self.size % _ALIGNMENT if index + 1 < len(planes) else 0
            self._heads.append(lead + _directory(_tags(plane, description, values, big), start, following, big))
        return True

    def write(self, file: BinaryIO, index: int, array: Array) -> None:
        file.write(self._heads[index])
        self._contents.write_values(file, array, self._contents.planes[index])


def _tags(plane: Plane, description: str, start: int, big: bool) -> dict[int, tuple[int, Sequence[int]]]:
    """The type and values of each tag, for a plane whose values begin at byte `start`."""
    height, width = plane.shape
    row_bytes = width * plane.dtype.itemsize
    rows = min(max(_STRIP // row_bytes, 1), height)
    tops = range(0, height, rows)
    offset_type = _LONG8 if big else _LONG
    tags: dict[int, tuple[int, Sequence[int]]] = {
        256: (_LONG, [width]),
        257: (_LONG, [height]),
        258: (_SHORT, [8 * plane.dtype.itemsize]),
        259: (_SHORT, [1]),  # no compression
        262: (_SHORT, [1]),  # black is zero
        273: (offset_type, [start + top * row_bytes for top in tops]),
        277: (_SHORT, [1]),  # samples in a pixel
        278: (_LONG, [rows]),
        279: (offset_type, [min(rows, height - top) * row_bytes for top in tops]),
        282: (_RATIONAL, [1, 1]),  # square pixels
        283: (_RATIONAL, [1, 1]),
        296: (_SHORT, [1]),  # of no physical size
        339: (_SHORT, [_SAMPLE_FORMATS[plane.dtype.kind]]),
    }
    if description:
        tags[270] = (_ASCII, description.encode("ascii") + b"\0")
    return tags


def _directory(tags: dict[int, tuple[int, Sequence[int]]], start: int, following: int, big: bool) -> bytes:
    """A directory that lies at byte `start`, and after it the values that do not fit its entries."""
    word, word_size = ("Q", 8) if big else ("I", 4)
    entries = struct.pack("<Q" if big else "<H", len(tags))
    overflow_start = start + len(entries) + len(tags) * (4 + 2 * word_size) + word_size
    overflow = b""
    for tag, (kind, values) in sorted(tags.items()):
        packed = struct.pack(f"<{len(values)}{_CODES[kind]}", *values)
        if len(packed) > word_size:
            place = overflow_start + len(overflow)
            overflow += packed + bytes(len(packed) % 2)
            packed = struct.pack("<" + word, place)
        count = len(values) // 2 if kind == _RATIONAL else len(values)
        entries += struct.pack(f"<HH{word}{word_size}s", tag, kind, count, packed)
    whole = entries + struct.pack("<" + word, following) + overflow
    return whole + bytes(-len(whole) % _ALIGNMENT)

"""The boxes that JPEG 2000, JPEG XL and AVIF files are made of."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from fht2sp_cli.files.source import Source


class Box(NamedTuple):
    tag: bytes
    start: int  # of its content
    end: int

    def read(self, source: Source, most: int = 1 << 24) -> bytes:
        return source.read(self.start, min(self.end - self.start, most))


def boxes(source: Source, start: int = 0, end: int | None = None) -> Iterator[Box]:
    """The boxes in a part of a file, or in all of it. Each must be whole."""
    end = source.size if end is None else end
    while start + 8 <= end:
        length, tag = struct.unpack(">I4s", source.read(start, 8))
        if not tag.isascii() or not tag.strip().isalnum():  # padding
            return
        head = 16 if length == 1 else 8
        length = int.from_bytes(source.read(start + 8, 8)) if length == 1 else length or end - start
        source.need(start + max(length, head))
        if length < head:
            raise source.damaged(f"its {tag.decode().strip()} box has no length")
        yield Box(tag, start + head, start + length)
        start += length

"""The directories of tags that TIFF files and Exif blocks are made of."""

import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

BYTE, ASCII, SHORT, LONG, RATIONAL, BYTES, LONG8 = 1, 2, 3, 4, 5, 7, 16  # types of values
DESCRIPTION, EXIF, XMP = 270, 34665, 700  # tags
RECORD = 65117  # ours, in the range for private use. It holds the record where the description is the user's
ALIGNMENT = 16
CLASSIC_LIMIT = 2**32 - 1

Directory: TypeAlias = dict[int, tuple[int, Any]]
"""For each tag its type, and its values: bytes, numbers (two for a fraction), or a directory that hangs below."""

Read: TypeAlias = Callable[[int, int], bytes]  # from an offset, so many bytes, or fewer at the end

_CODES = dict(zip((*range(1, 14), 16, 17, 18), "BBHIIbBhiifdIQqQ", strict=True))  # for `struct`
_FRACTIONS = (RATIONAL, 10)
_POINTERS = (EXIF, 34853, 40965, 400)  # to the directories of Exif, GPS, interoperability and a fax's parameters
_DEEPEST = 3


class Layout(NamedTuple):
    order: str = "<"
    big: bool = False

    @classmethod
    def of(cls, head: bytes) -> "Layout":
        return cls("<" if head.startswith(b"II") else ">", b"+" in head[2:4])

    @property
    def word(self) -> str:
        """The `struct` code of an offset."""
        return "Q" if self.big else "I"

    @property
    def counter(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.big else "H"))

    @property
    def entry(self) -> struct.Struct:
        """A tag, its type, its count, and its values or their offset."""
        return struct.Struct(f"{self.order}HH{self.word}{8 if self.big else 4}s")

    def header(self, first: int) -> bytes:
        """The start of a file whose first directory lies at `first`."""
        magic = b"II" if self.order == "<" else b"MM"
        return magic + struct.pack(
            self.order + ("HHHQ" if self.big else "HI"), *(43, 8, 0) if self.big else [42], first
        )


def entries(read: Read, offset: int, layout: Layout) -> Iterator[tuple[int, int, int, int, bytes]]:
    """The place of each entry of a directory, and its fields. Raises `struct.error` if it is cut short."""
    (count,) = layout.counter.unpack(read(offset, layout.counter.size))
    start, entry = offset + layout.counter.size, layout.entry
    for index, (tag, kind, length, field) in enumerate(entry.iter_unpack(read(start, count * entry.size))):
        yield start + index * entry.size, tag, kind, length, field


def read_directory(read: Read, offset: int, layout: Layout, unreadable: list[int], depth: int = 0) -> Directory:
    """The tags of a directory and of those below it. Damaged ones are added to `unreadable`."""
    tags: Directory = {}
    for _, tag, kind, count, field in entries(read, offset, layout):
        try:
            form = struct.Struct(f"{layout.order}{count * (2 if kind in _FRACTIONS else 1)}{_CODES[kind]}")
            (place,) = struct.unpack(layout.order + layout.word, field)
            data = field[: form.size] if form.size <= len(field) else read(place, form.size)
            values: Any = data if _CODES[kind] == "B" and len(data) == form.size else form.unpack(data)
            if tag in _POINTERS and depth < _DEEPEST:
                values = read_directory(read, values[0], layout, unreadable, depth + 1)
            tags[tag] = kind, values
        except (struct.error, LookupError, TypeError):
            unreadable.append(tag)
    return tags


def pack_directory(tags: Directory, start: int, following: int, layout: Layout) -> bytes:
    """A directory that lies at byte `start`, and after it the values that do not fit its entries."""
    word = struct.Struct(layout.order + layout.word)
    listed, overflow = layout.counter.pack(len(tags)), b""
    overflow_start = start + len(listed) + len(tags) * layout.entry.size + word.size
    for tag, (kind, values) in sorted(tags.items()):
        place = overflow_start + len(overflow)
        if isinstance(values, dict):
            kind, count, packed = LONG8 if layout.big else LONG, 1, pack_directory(values, place, 0, layout)
        else:
            count = len(values) // 2 if kind in _FRACTIONS else len(values)
            form = f"{layout.order}{len(values)}{_CODES[kind]}"
            packed = values if isinstance(values, bytes) else struct.pack(form, *values)
        if len(packed) > word.size:
            overflow += packed + bytes(len(packed) % 2)
            packed = word.pack(place)
        listed += layout.entry.pack(tag, kind, count, packed)
    whole = listed + word.pack(following) + overflow
    return whole + bytes(-len(whole) % ALIGNMENT)


def first_value(tags: Directory, tag: int, default: int) -> int:
    values = tags.get(tag, (0, ()))[1]
    return int(values[0]) if len(values) else default

"""What a decoder says about one stored picture: its size, what its samples mean, and how to get them."""

import struct
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from fht2sp_cli.errors import FileError
from fht2sp_cli.resources.workspace import Array, Workspace

_ORIENTATION = 274  # the tag

Colour: TypeAlias = Literal["grey", "white-is-zero", "rgb", "cmyk"]
Alpha: TypeAlias = Literal["straight", "premultiplied"] | None


class Piece(NamedTuple):
    """A rectangle of a stored picture. `samples` is (rows, columns, channels), with any alpha last."""

    top: int
    left: int
    samples: Array


class Frame(NamedTuple):
    height: int  # as stored, before the orientation is applied
    width: int
    dtype: np.dtype[Any]
    pieces: Callable[[Workspace], Iterable[Piece]]  # decodes, within the workspace's memory
    colour: Colour = "grey"
    alpha: Alpha = None
    maximum: int | None = None  # the value of white, where that is not the type's largest
    orientation: int = 1  # as in TIFF and Exif

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of the upright picture."""
        return (self.width, self.height) if self.orientation in (5, 6, 7, 8) else (self.height, self.width)

    def upright(self, stored: Array) -> Array:
        """A view of `stored` as a viewer shows it. Like viewers, this ignores an invalid orientation."""
        turned = stored.swapaxes(0, 1) if self.orientation in (5, 6, 7, 8) else stored
        rows = -1 if self.orientation in (3, 4, 7, 8) else 1
        columns = -1 if self.orientation in (2, 3, 6, 7) else 1
        return turned[::rows, ::columns]


def check_size(name: str, height: int, width: int, limit: int) -> None:
    if min(height, width) < 1:
        raise FileError(f"{name} is empty: it is {width} × {height} pixels; check the step that made it")
    if max(height, width) > limit:
        raise FileError(
            f"{name} is {width:,} × {height:,} pixels, over the limit of {limit:,} a side; crop or shrink it"
        )


def exif_orientation(block: bytes) -> int:
    """An Exif block's orientation, or 1 (upright) if it is missing or the block is damaged, as viewers have it."""
    block = block.removeprefix(b"Exif\0\0")
    order = "<" if block.startswith(b"II") else ">"
    try:
        (start,) = struct.unpack_from(order + "I", block, 4)
        (count,) = struct.unpack_from(order + "H", block, start)
        for entry in range(start + 2, start + 2 + 12 * count, 12):
            tag, kind = struct.unpack_from(order + "HH", block, entry)
            if tag == _ORIENTATION:
                (value,) = struct.unpack_from(order + ("I" if kind in (4, 9) else "H"), block, entry + 8)
                return value if 1 <= value <= 8 else 1
    except struct.error:
        return 1
    return 1

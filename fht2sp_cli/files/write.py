"""Writing a result, plane by plane and with its record, in the format that the output's extension picks."""

import io
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import IO, Any, BinaryIO, NamedTuple, cast

import numpy as np

from fht2sp_cli import native
from fht2sp_cli.errors import UsageError
from fht2sp_cli.files import formats
from fht2sp_cli.files.frame import Picture
from fht2sp_cli.files.guard import Origin, writing
from fht2sp_cli.files.names import EXACT_SUFFIXES, OUTPUT_SUFFIXES, PICTURE_SUFFIXES, output_name
from fht2sp_cli.files.tables import jsonable
from fht2sp_cli.files.target import output_suffix
from fht2sp_cli.resources.limits import MIB
from fht2sp_cli.resources.workspace import Array, Context, Notify, Workspace

RECORD_FORMAT = 2  # the newest
_NEW_IN_FORMAT_2 = {"central", "op"}  # keys that a reader of format 1 would pass over, and then misread the arrays

_TILE = 256  # a side of the squares in which a transposed array is copied
_PADDING = 16  # keeps the rows of a tile from falling on the same cache sets


@dataclass(frozen=True)
class Plane:
    """One 2-D array of a result: of which input page and quadrant, and its stored shape and type."""

    page: int
    quadrant: str | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    is_picture: bool = False  # whether it holds grey values, which PNG and JPEG take unscaled if they can
    is_bilevel: bool = False  # whether those came from a picture of one bit, where 1 is white

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))
        object.__setattr__(self, "dtype", np.dtype(self.dtype))

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize


def record_text(record: Mapping[str, Any], planes: Sequence[Plane]) -> str:
    listed = [{"page": plane.page, "quadrant": plane.quadrant} for plane in planes]
    whole = {**record, "format": 2 if _NEW_IN_FORMAT_2 & set(record) else 1, "planes": listed}
    # tifffile takes a description that contains `"shape":` for its own. A space before the colon averts that.
    return json.dumps(jsonable(whole), separators=(", ", " : "))


class Contents(NamedTuple):
    """What is to be written."""

    name: str  # of the file, for messages
    planes: Sequence[Plane]
    record: str
    workspace: Workspace
    suffix: str
    notify: Notify
    command: str  # for the mark of a file that has no record

    def write_values(self, file: IO[bytes], array: Array, plane: Plane) -> None:
        """Write a plane's values, row by row and little-endian."""
        for band in ordered_bands(array, plane.dtype.newbyteorder("<"), self.workspace.spare):
            file.write(band.data.cast("B"))

    def stack_shape(self, planes: Sequence[Plane]) -> tuple[int, ...]:
        """The shape of one array that holds these planes."""
        if len({(plane.shape, plane.dtype) for plane in planes}) > 1:
            raise UsageError(f"{self.name} cannot hold pages of different sizes or types; write .tiff, or give --page")
        return planes[0].shape if len(planes) == 1 else (len(planes), *planes[0].shape)


class BaseEncoder(ABC):
    """Making one checks that the format can hold the planes, and sets `size`."""

    size: int  # bytes of disk space to reserve

    @abstractmethod
    def write(self, file: BinaryIO, index: int, array: Any) -> None:
        """Take the next plane. The file is complete after the last."""

    def close(self) -> None:  # noqa: B027
        """Let go of the file, complete or not."""


def write_only(file: BinaryIO) -> BinaryIO:
    """`file` without its descriptor and its position.

    Pillow would write to the descriptor, and miss a short write on a full disk. zipfile would trust the position,
    which a device or an appended file only pretends to have.
    """

    class Sink(io.RawIOBase):
        def writable(self) -> bool:
            return True

        def write(self, data: Any) -> int:
            return file.write(data)

    return cast(BinaryIO, Sink())


def ordered_bands(array: Array, dtype: np.dtype[Any], memory: int) -> Iterator[Array]:
    """An array of any strides as C-ordered bands, within `memory` bytes. Each is valid until the next is made."""
    height, width = array.shape
    transposed = abs(array.strides[0]) < abs(array.strides[1])
    row_bytes = width * dtype.itemsize
    rows = max(MIB // row_bytes, _TILE if transposed else 1)
    rows = max(min(rows, height, memory // 2 // row_bytes), 1)
    buffer = np.empty((rows, width), dtype)
    for top in range(0, height, rows):
        band = buffer[: height - top]
        (_copy_transposed if transposed else _copy)(band, array[top : top + rows])
        yield band


def copy_into(target: Array, array: Array, memory: int) -> None:
    top = 0
    for band in ordered_bands(array, target.dtype, memory):
        target[top : top + len(band)] = band
        top += len(band)


def _copy(target: Array, source: Array) -> None:
    np.copyto(target, source, casting="unsafe")


def _copy_transposed(target: Array, source: Array) -> None:
    """Read each tile along the source's memory, and turn it while it is in cache."""
    if source.strides[0] < 0:
        target, source = target[::-1], source[::-1]
    plain = source.dtype == target.dtype and source.strides[0] == source.itemsize and source.flags.aligned
    if plain and native.in_c():
        words = f"u{source.itemsize}"
        return native.loops.transpose(source.T.view(words), target.view(words))
    staging = np.empty((_TILE, _TILE + _PADDING), target.dtype)
    for top in range(0, source.shape[0], _TILE):
        for left in range(0, source.shape[1], _TILE):
            place = np.s_[top : top + _TILE, left : left + _TILE]
            tile = source[place].T
            staged = staging[: tile.shape[0], : tile.shape[1]]
            _copy(staged, tile)
            target[place] = staged.T


class Output:
    """An output file that is being written."""

    def __init__(self, file: BinaryIO, encoder: BaseEncoder, planes: Sequence[Plane]) -> None:
        self.written = 0
        self._file = file
        self._encoder = encoder
        self._planes = planes

    def write(self, array: Array | Picture) -> None:
        """Write the next plane. `array` may have any strides, and any type whose values fit the plane's."""
        assert isinstance(array, Picture) or array.shape == self._planes[self.written].shape, (
            "the array is not of the plane's shape"
        )
        self._encoder.write(self._file, self.written, array)
        self.written += 1


@contextmanager
def open_output(
    path: str,
    planes: Sequence[Plane],
    record: Mapping[str, Any],
    workspace: Workspace,
    origin: Origin,
    pictures: bool = False,
) -> Iterator[Output]:
    """Check that the format can hold `planes`, and reserve their space. The file appears on success only.

    With `pictures`, each plane is given as a `Picture`, and keeps its colours and its depth.
    """
    suffix = output_suffix(path, PICTURE_SUFFIXES if pictures else OUTPUT_SUFFIXES)
    text, notify = record_text(record, planes), origin.notify
    contents = Contents(output_name(path), planes, text, workspace, suffix, notify, origin.command)
    encoder = formats.writer(".png").PageEncoder(contents) if pictures else formats.writer(suffix).Encoder(contents)
    with writing(path, origin, encoder.size) as file, closing(encoder):
        output = Output(file, encoder, planes)
        yield output
        assert output.written == len(planes), "some planes were not written"
    if suffix in (".tif", ".tiff") and not pictures and any(plane.dtype.itemsize == 8 for plane in planes):
        notify(f"{contents.name} has 64-bit values, which ImageJ and Pillow cannot open; --dtype float32 suits them")


def write_picture(path: str, rgb: Array, origin: Origin) -> None:
    """Write a grey or (rows, columns, 3) array of uint8 as PNG, JPEG or TIFF."""
    from fht2sp_cli.files.formats import picture

    suffix = output_suffix(path, PICTURE_SUFFIXES)
    picture.check_fits(output_name(path), suffix, *rgb.shape[:2])
    with writing(path, origin) as file:
        picture.encode(file, suffix, rgb, origin.command)


def write_image(path: str, image: Array, record: Mapping[str, Any], context: Context) -> None:
    """Write one 8-bit image in any output format, without the scaling that a result gets in PNG and JPEG."""
    origin = Origin(record["command"], context.notify)
    if output_suffix(path) not in EXACT_SUFFIXES:
        return write_picture(path, image, origin)
    planes = [Plane(0, None, image.shape, image.dtype)]
    with open_output(path, planes, record, context.workspace, origin) as output:
        output.write(image)

"""NPY arrays, viewed in place. Objects are refused from the header, so nothing is ever unpickled."""

import math
import re
from typing import IO, Any, NamedTuple

import numpy as np

from fht2sp_cli.errors import DataError, FileError
from fht2sp_cli.files.frame import Array, Frame, Notify, Piece, check_size
from fht2sp_cli.files.source import Source
from fht2sp_cli.limits import MAX_SIDE

_LONGEST_HEADER = 10_000  # NumPy's own limit


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran_order: bool
    offset: int  # of the values

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def view(self, buffer: Any, offset: int) -> Array:
        return np.ndarray(self.shape, self.dtype, buffer, offset, order="F" if self.fortran_order else "C")


def read_header(stream: IO[bytes], source: Source) -> Header:
    """Read up to the first value. NumPy's reader is not used, as it warns about files from Python 2."""
    start = stream.read(8)
    if len(start) < 8:
        raise source.cut_short()
    if start[:6] != b"\x93NUMPY" or start[6] not in (1, 2, 3):
        raise source.damaged("unknown NPY version")
    field = 2 if start[6] == 1 else 4
    length = int.from_bytes(stream.read(field), "little")
    if length > _LONGEST_HEADER:
        raise source.damaged("overlong NPY header")
    text = stream.read(length).decode("latin-1")
    if not text or len(text) < length:
        raise source.cut_short()
    if re.search(r"""['"]descr['"]\s*:\s*\[""", text):
        raise DataError(f"{source.name} holds records with named fields; save one field as a plain array")
    dtype = re.search(r"""['"]descr['"]\s*:\s*['"]([<>|=]?[biufcOSUVMm]\d*(?:\[\w+\])?)['"]""", text)
    order = re.search(r"""['"]fortran_order['"]\s*:\s*(True|False)""", text)
    shape = re.search(r"""['"]shape['"]\s*:\s*\(([0-9L, ]*)\)""", text)
    if not (dtype and order and shape):
        raise source.damaged("invalid NPY header")
    sides = tuple(int(side) for side in re.findall(r"\d+", shape[1]))
    return Header(sides, np.dtype(dtype[1]), order[1] == "True", 8 + field + length)


def check_dtype(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "O":
        raise DataError(f"{name} holds pickled Python objects, which are never loaded; save plain numbers")
    if dtype.kind == "c":
        raise DataError(f"{name} holds complex numbers; save their magnitude or real part instead")
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise DataError(f"{name} holds {dtype.name} values; save integers or floats of up to 64 bits")


def frame_of(samples: Array) -> Frame:
    """The frame of a (rows, columns, channels) array, to be read in the order in which it is stored."""
    transposed = samples.strides[0] < samples.strides[1]
    stored = samples.swapaxes(0, 1) if transposed else samples
    height, width, channels = stored.shape
    return Frame(
        height,
        width,
        stored.dtype,
        lambda _: [Piece(0, 0, stored)],
        colour="grey" if channels == 1 else "rgb",
        alpha="straight" if channels == 4 else None,
        orientation=5 if transposed else 1,
    )


def frames(source: Source, notify: Notify) -> list[Frame]:
    header = read_header(source.stream(), source)
    check_dtype(source.name, header.dtype)
    shape = header.shape
    colour = len(shape) > 2 and shape[-1] in (3, 4)
    grey_shape = shape[:-1] if colour else shape
    if len(grey_shape) not in (2, 3):
        raise DataError(
            f"{source.name} holds an array of shape {shape}, not an image; save it as (rows, columns), "
            "with an optional first axis of pages and last axis of 3 or 4 channels"
        )
    count, height, width = (1, *grey_shape)[-3:]
    check_size(source.name, height, width, MAX_SIDE)
    if count == 0:
        raise FileError(f"{source.name} is empty: its shape is {shape}; check the step that made it")
    source.need(header.offset + header.nbytes)
    if len(shape) > 2:
        kind = ("RGB" if shape[-1] == 3 else "RGBA") if colour else "grey"
        meaning = f"a stack of {count} {kind} pages" if len(grey_shape) == 3 else f"one {kind} colour image"
        notify(f"{source.name} has shape {shape}, which was taken as {meaning}")
    array = header.view(source.data, header.offset)
    if not colour:
        array = array[..., np.newaxis]
    return [frame_of(page) for page in (array if array.ndim == 4 else [array])]

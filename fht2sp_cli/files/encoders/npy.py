"""NPY: one plane, or a stack of pages. It has no place for a record."""

import io
from typing import Any, BinaryIO

import numpy as np

from fht2sp_cli.errors import UsageError
from fht2sp_cli.files.encoders.base import Contents, Encoder
from fht2sp_cli.files.frame import Array


def header(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bytes:
    buffer = io.BytesIO()
    fields = {"descr": dtype.newbyteorder("<").str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, fields)
    return buffer.getvalue()


class NpyEncoder(Encoder):
    def __init__(self, contents: Contents) -> None:
        planes = contents.planes
        if len({plane.quadrant for plane in planes}) > 1:
            raise UsageError(f"{contents.name} cannot hold several quadrants; write .npz or .tiff")
        self._contents = contents
        self._header = header(contents.stack_shape(planes), planes[0].dtype)
        self.size = len(self._header) + sum(plane.nbytes for plane in planes)

    def write(self, file: BinaryIO, index: int, array: Array) -> None:
        if index == 0:
            file.write(self._header)
        self._contents.write_values(file, array, self._contents.planes[index])

"""Put an array in the form that the kernel reads: a native type, and contiguous, aligned rows."""

from itertools import product

import numpy as np

from fht2sp_cli.engine import kernels
from fht2sp_cli.engine.runner import Array
from fht2sp_cli.engine.sum_types import DType
from fht2sp_cli.resources.context import Context
from fht2sp_cli.resources.threads import share_out

_BLOCK = 1024  # rows and columns copied at a time, which keeps both sides within a few pages a row
_PADDING = 64  # bytes after each row: at a stride of a power of two, a column would thrash one cache set


def as_rows(array: Array, dtype: DType, context: Context) -> Array:
    """`array` itself if the kernel can read it as `dtype`, else a copy in the workspace."""
    if _readable(array, dtype):
        return array
    count, length = array.shape
    padded = length + _PADDING // dtype.itemsize * (length * dtype.itemsize % 256 == 0)
    rows = context.workspace.array((count, padded), dtype, "the oriented image", cleared=False)[:, :length]
    runner, transposed = kernels.runner(), _readable(array.T, dtype)

    def copy(corner: tuple[int, int]) -> None:
        block = np.s_[corner[0] : corner[0] + _BLOCK, corner[1] : corner[1] + _BLOCK]
        if transposed:
            runner.transpose(array[block].T, rows[block])
        else:
            rows[block] = array[block]

    share_out(copy, list(product(range(0, count, _BLOCK), range(0, length, _BLOCK))), context.threads)
    return rows


def _readable(array: Array, dtype: DType) -> bool:
    return (
        array.dtype == dtype
        and array.dtype.byteorder in "=|"
        and array.strides[1] == dtype.itemsize
        and (array.ctypes.data | array.strides[0]) % dtype.itemsize == 0
    )

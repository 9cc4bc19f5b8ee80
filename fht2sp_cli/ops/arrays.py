"""Small things that every operation does with an array: check a caller's, copy one to another type, find its peak."""

import operator
import os
from typing import Any

import numpy as np

from fht2sp_cli.errors import DataError, UsageError
from fht2sp_cli.ops.sum_types import pixel_type
from fht2sp_cli.resources.limits import MAX_SIDE
from fht2sp_cli.resources.workspace import Array, Context


def as_image(image: Any) -> Array:
    """Check that `image` is a grey image within the limits."""
    array = as_numbers(image)
    check_shape(array.shape)
    return array


def as_numbers(values: Any) -> Array:
    """Check that `values` can be summed."""
    if hasattr(values, "filled") and np.ma.is_masked(values):  # importing numpy.ma is slow
        raise DataError("a masked array has no sums; fill it first, as in array.filled(0)")
    if isinstance(values, str | os.PathLike):
        raise TypeError("give an array, not a file's name; read the file with imageio.v3.imread")
    array = np.asarray(values)
    pixel_type(array.dtype)
    return array


def as_type(array: Array, dtype: str | None, context: Context) -> Array:
    """`array` in the type that was asked for, if any. Its values must be known to fit."""
    if dtype is None or array.dtype == dtype:
        return array
    transposed = abs(array.strides[0]) < abs(array.strides[1])
    copy = context.workspace.array(array.T.shape if transposed else array.shape, dtype, "the result", cleared=False)
    copy = copy.T if transposed else copy
    np.copyto(copy, array, casting="unsafe")
    return copy


def check_shape(shape: Any) -> tuple[int, int]:
    sides = tuple(map(operator.index, shape))
    if len(sides) != 2:
        cure = "; take one channel, or their mean" * (sides[2:] in ((3,), (4,)))
        raise UsageError(f"an image must be grey, with two dimensions, but the shape is {sides}" + cure)
    if not 1 <= min(sides) <= max(sides) <= MAX_SIDE:
        raise UsageError(f"an image's sides must be from 1 to {MAX_SIDE:,}, but the shape is {sides}")
    return sides[0], sides[1]


def peak(values: Array) -> float:
    """The largest magnitude."""
    return max(abs(float(values.min())), abs(float(values.max())))

"""The transform and its transpose: orient, pick the types, run an engine. This is the only door to the engine."""

import operator
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.engine import cache, fused
from fht2sp_cli.engine.planner import plan_tile
from fht2sp_cli.errors import DataError, UsageError
from fht2sp_cli.ops.options import HoughOptions
from fht2sp_cli.ops.sum_types import check_fit, check_values, pixel_type, sum_type
from fht2sp_cli.patterns.base import Patterns
from fht2sp_cli.patterns.integers import Ints
from fht2sp_cli.patterns.method import MethodByWidth, Superpixel
from fht2sp_cli.resources.limits import MAX_SIDE
from fht2sp_cli.resources.workspace import Array, Context, DType


def as_image(image: Any) -> Array:
    """Check that `image` is a grey image within the limits."""
    array = as_numbers(image)
    check_shape(array.shape)
    return array


def as_numbers(values: Any) -> Array:
    """Check that `values` can be summed."""
    if hasattr(values, "filled") and np.ma.is_masked(values):  # importing numpy.ma is slow
        raise DataError("a masked array has no sums; fill it first, as in array.filled(0)")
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
        raise UsageError(f"an image must be grey, with two dimensions, but the shape is {sides}")
    if not 1 <= min(sides) <= max(sides) <= MAX_SIDE:
        raise UsageError(f"an image's sides must be from 1 to {MAX_SIDE:,}, but the shape is {sides}")
    return sides[0], sides[1]


def result_type(shape: geometry.Shape, dtype: DType, quadrant: str, options: HoughOptions) -> DType:
    """The type of one quadrant's Hough image as it is written."""
    return np.dtype(options.dtype or sum_type(dtype, geometry.oriented_shape(shape, quadrant)[0]))


def _summed_in(dtype: DType, terms: int, options: HoughOptions) -> DType:
    """Floats that are to be written as float64 are summed in it too."""
    return np.dtype("f8") if dtype.kind == "f" and options.dtype == "float64" else sum_type(dtype, terms)


def _check_types(array: Array, terms: int, dtype: DType, options: HoughOptions) -> None:
    """Refuse sums that may not fit `dtype`, or another type that they are to be written in."""
    check_fit(array, terms, dtype)
    if options.dtype is not None and options.dtype != dtype.name:
        check_fit(array, terms, np.dtype(options.dtype))


def check_finite_sums(arrays: list[Array], terms: int, options: HoughOptions) -> None:
    """Refuse floats whose sums may overflow. A file must hold no silent infinity, where an array may."""
    for array in arrays:
        if array.dtype.kind == "f":
            check_values(array, terms, _summed_in(array.dtype, terms, options))


def check_room(shape: geometry.Shape, dtype: DType, options: HoughOptions, context: Context) -> None:
    """Refuse, from the shape alone, what `transform` would refuse only when it got there."""
    for quadrant in options.quadrants:
        oriented = geometry.oriented_shape(shape, quadrant)
        options.method_at(oriented[0]).patterns(oriented[0])
        if options.engine == "expand":
            from fht2sp_cli.engine import expand

            total = _summed_in(dtype, oriented[0], options)
            expand.check_room(oriented, _superpixel(oriented[0], options), options.wrap, total, context)


def transform(image: Array, options: HoughOptions, context: Context) -> Iterator[Array]:
    """Yield the stored Hough image of each quadrant in turn, in the type of the sums."""
    for quadrant in options.quadrants:
        width = geometry.oriented_shape(image.shape, quadrant)[0]
        _check_types(image, width, sum_type(image.dtype, width), options)
    part = context.part(1 / len(options.quadrants))
    for quadrant in options.quadrants:
        yield geometry.to_stored(_sums(geometry.orient(image, quadrant), options, part))


def _sums(pixels: Array, options: HoughOptions, context: Context) -> Array:
    width, dtype = len(pixels), _summed_in(pixels.dtype, len(pixels), options)
    patterns = options.method_at(width).patterns(width)
    if options.engine == "expand":
        from fht2sp_cli.engine import expand

        return expand.forward(pixels, _superpixel(width, options), options.wrap, dtype, context)
    return fused.forward(pixels, patterns, options.wrap, dtype, context)


def _superpixel(width: int, options: HoughOptions) -> Superpixel:
    return options.method_at(width).superpixel_at(width) or Superpixel.square(1)


def backproject(houghs: Mapping[str, Array], shape: geometry.Shape, options: HoughOptions, context: Context) -> Array:
    """The transpose of `transform`: the image that gets each cell added along its pattern, over all quadrants."""
    terms = sum(geometry.oriented_shape(shape, quadrant)[0] for quadrant in options.quadrants)
    dtype = backprojection_type(shape, [houghs[quadrant].dtype for quadrant in options.quadrants], options)
    for quadrant in options.quadrants:
        expected = geometry.hough_shape(shape, quadrant, options.wrap)
        if houghs[quadrant].shape != expected:
            raise UsageError(
                f"the {'wrapped' if options.wrap else 'unwrapped'} Hough image of quadrant {quadrant} for an "
                f"image of shape {shape} has shape {expected}, not {houghs[quadrant].shape}"
            )
        _check_types(houghs[quadrant], terms, dtype, options)
    part = context.part(1 / len(options.quadrants))

    def spread(quadrant: str) -> Array:
        sums = geometry.from_stored(houghs[quadrant])
        patterns = options.method_at(len(sums)).patterns(len(sums))
        return geometry.unorient(fused.backward(sums, patterns, options.wrap, dtype, part), quadrant)

    image = spread(options.quadrants[0])
    for quadrant in options.quadrants[1:]:
        image += spread(quadrant)
    return image


def backprojection_type(shape: geometry.Shape, dtypes: list[DType], options: HoughOptions) -> DType:
    """The type of the sums that `backproject` makes from Hough images of these types."""
    terms = sum(geometry.oriented_shape(shape, quadrant)[0] for quadrant in options.quadrants)
    common = np.result_type(*map(pixel_type, dtypes))
    if common.kind == "f" and all(dtype.kind != "f" for dtype in dtypes):
        common = np.dtype(np.int64)  # NumPy joins uint64 and signed integers as floats, which is not exact
    return _summed_in(common, terms, options)


def as_rows(pixels: Array, dtype: DType, context: Context) -> Array:
    """Pixels F[x, y] as `slope_sums` reads them without a copy. Worth doing before several calls."""
    return fused.as_rows(pixels, dtype, context)


def slope_sums(pixels: Array, slopes: Ints, method: MethodByWidth, context: Context) -> Array:
    """The unwrapped sums J[i, s + w - 1] of one quadrant's pixels F[x, y], for just these rising slopes."""
    width = len(pixels)
    return fused.forward(
        pixels, method.at(width).patterns(width), False, sum_type(pixels.dtype, width), context, slopes
    )


def planned_additions(patterns: Patterns) -> int:
    """The additions for each row in the plans that the engine runs, which repeat some sums to save memory traffic."""
    return sum(plan_tile(patterns, tile).additions for tile in fused.tiles(patterns.width))


def plan_cache() -> tuple[int, int]:
    """The bytes that the cached plans take, and the most that they may take."""
    return cache.size(), cache.limit()


def limit_plans(size: int) -> None:
    cache.resize(size)


def clear_plans() -> None:
    cache.trim(0)

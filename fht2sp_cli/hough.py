"""The transform of a stored image and its transpose: orient, pick the types, run an engine."""

import operator
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.engine import fused
from fht2sp_cli.engine.runner import Array
from fht2sp_cli.engine.sum_types import DType, check_fit, check_values, pixel_type, sum_type
from fht2sp_cli.errors import DataError, UsageError
from fht2sp_cli.limits import MAX_SIDE
from fht2sp_cli.patterns.superpixel import Superpixel
from fht2sp_cli.resources.context import Context
from fht2sp_cli.settings import Settings


def as_image(image: Any) -> Array:
    """Check that `image` is a grey image within the limits."""
    if hasattr(image, "filled") and np.ma.is_masked(image):  # importing numpy.ma is slow
        raise DataError("a masked array has no sums; fill it first, as in image.filled(0)")
    array = np.asarray(image)
    pixel_type(array.dtype)
    check_shape(array.shape)
    return array


def check_shape(shape: Any) -> tuple[int, int]:
    sides = tuple(map(operator.index, shape))
    if len(sides) != 2:
        raise UsageError(f"an image must be grey, with two dimensions, but the shape is {sides}")
    if not 1 <= min(sides) <= max(sides) <= MAX_SIDE:
        raise UsageError(f"an image's sides must be from 1 to {MAX_SIDE:,}, but the shape is {sides}")
    return sides[0], sides[1]


def result_type(shape: geometry.Shape, dtype: DType, quadrant: str, settings: Settings) -> DType:
    """The type of one quadrant's Hough image as it is written."""
    return np.dtype(settings.dtype or sum_type(dtype, geometry.oriented_shape(shape, quadrant)[0]))


def _summed_in(dtype: DType, terms: int, settings: Settings) -> DType:
    """Floats that are to be written as float64 are summed in it too."""
    return np.dtype("f8") if dtype.kind == "f" and settings.dtype == "float64" else sum_type(dtype, terms)


def _check_types(array: Array, terms: int, dtype: DType, settings: Settings) -> None:
    """Refuse sums that may not fit `dtype`, or another type that they are to be written in."""
    check_fit(array, terms, dtype)
    if settings.dtype is not None and settings.dtype != dtype.name:
        check_fit(array, terms, np.dtype(settings.dtype))


def check_finite_sums(arrays: list[Array], terms: int, settings: Settings) -> None:
    """Refuse floats whose sums may overflow. A file must hold no silent infinity, where an array may."""
    for array in arrays:
        if array.dtype.kind == "f":
            check_values(array, terms, _summed_in(array.dtype, terms, settings))


def check_room(shape: geometry.Shape, dtype: DType, settings: Settings, context: Context) -> None:
    """Refuse, from the shape alone, what `transform` would refuse only when it got there."""
    for quadrant in settings.quadrants:
        oriented = geometry.oriented_shape(shape, quadrant)
        settings.method_at(oriented[0]).patterns(oriented[0])
        if settings.engine == "expand":
            from fht2sp_cli.engine import expand

            total = _summed_in(dtype, oriented[0], settings)
            expand.check_room(oriented, _superpixel(oriented[0], settings), settings.wrap, total, context)


def transform(image: Array, settings: Settings, context: Context) -> Iterator[Array]:
    """Yield the stored Hough image of each quadrant in turn, in the type of the sums."""
    for quadrant in settings.quadrants:
        width = geometry.oriented_shape(image.shape, quadrant)[0]
        _check_types(image, width, sum_type(image.dtype, width), settings)
    part = context.part(1 / len(settings.quadrants))
    for quadrant in settings.quadrants:
        yield geometry.to_stored(_sums(geometry.orient(image, quadrant), settings, part))


def _sums(pixels: Array, settings: Settings, context: Context) -> Array:
    width, dtype = len(pixels), _summed_in(pixels.dtype, len(pixels), settings)
    patterns = settings.method_at(width).patterns(width)
    if settings.engine == "expand":
        from fht2sp_cli.engine import expand

        return expand.forward(pixels, _superpixel(width, settings), settings.wrap, dtype, context)
    return fused.forward(pixels, patterns, settings.wrap, dtype, context)


def _superpixel(width: int, settings: Settings) -> Superpixel:
    return settings.method_at(width).superpixel_at(width) or Superpixel.square(1)


def backproject(houghs: Mapping[str, Array], shape: geometry.Shape, settings: Settings, context: Context) -> Array:
    """The transpose of `transform`: the image that gets each cell added along its pattern, over all quadrants."""
    terms = sum(geometry.oriented_shape(shape, quadrant)[0] for quadrant in settings.quadrants)
    dtype = backprojection_type(shape, [houghs[quadrant].dtype for quadrant in settings.quadrants], settings)
    for quadrant in settings.quadrants:
        expected = geometry.hough_shape(shape, quadrant, settings.wrap)
        if houghs[quadrant].shape != expected:
            raise UsageError(
                f"the {'wrapped' if settings.wrap else 'unwrapped'} Hough image of quadrant {quadrant} for an "
                f"image of shape {shape} has shape {expected}, not {houghs[quadrant].shape}"
            )
        _check_types(houghs[quadrant], terms, dtype, settings)
    part = context.part(1 / len(settings.quadrants))

    def spread(quadrant: str) -> Array:
        sums = geometry.from_stored(houghs[quadrant])
        patterns = settings.method_at(len(sums)).patterns(len(sums))
        return geometry.unorient(fused.backward(sums, patterns, settings.wrap, dtype, part), quadrant)

    image = spread(settings.quadrants[0])
    for quadrant in settings.quadrants[1:]:
        image += spread(quadrant)
    return image


def backprojection_type(shape: geometry.Shape, dtypes: list[DType], settings: Settings) -> DType:
    """The type of the sums that `backproject` makes from Hough images of these types."""
    terms = sum(geometry.oriented_shape(shape, quadrant)[0] for quadrant in settings.quadrants)
    common = np.result_type(*map(pixel_type, dtypes))
    if common.kind == "f" and all(dtype.kind != "f" for dtype in dtypes):
        common = np.dtype(np.int64)  # NumPy joins uint64 and signed integers as floats, which is not exact
    return _summed_in(common, terms, settings)

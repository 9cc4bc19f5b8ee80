"""The transform and its transpose: orient, pick the types, run an engine. This is the only door to the engine."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.engine import fused
from fht2sp_cli.engine.planner import plan_tile
from fht2sp_cli.engine.schedule import plan_ahead
from fht2sp_cli.engine.tiles import tiles
from fht2sp_cli.errors import UsageError
from fht2sp_cli.ops.options import HoughOptions
from fht2sp_cli.ops.sum_types import (
    backprojection_type,
    check_fit,
    check_types,
    from_ranks,
    result_type,
    sum_type,
    summed_in,
    to_ranks,
)
from fht2sp_cli.patterns.base import Patterns
from fht2sp_cli.patterns.integers import Ints
from fht2sp_cli.patterns.method import MethodByWidth, Superpixel
from fht2sp_cli.resources.threads import meanwhile
from fht2sp_cli.resources.workspace import Array, Context, DType, bands


def check_room(shape: geometry.Shape, dtype: DType, options: HoughOptions, context: Context) -> None:
    """Refuse, from the shape alone, what `transform` would refuse only when it got there."""
    for quadrant in options.quadrants:
        oriented = geometry.oriented_shape(shape, quadrant)
        options.method_at(oriented[0]).patterns(oriented[0])
        if options.engine == "expand":
            from fht2sp_cli.engine import expand

            total = summed_in(dtype, oriented[0], options)
            expand.check_room(oriented, _superpixel(oriented[0], options), options.wrap, total, context)


def planning_ahead(shape: geometry.Shape, options: HoughOptions, context: Context) -> AbstractContextManager[None]:
    """Make plans for `transform` on another thread, while the block decodes the image and leaves Python idle.

    Not under a limit on memory, where each of the two may use all that is spare.
    """
    if context.threads == 1 or context.workspace.limited or options.engine != "fused":
        return nullcontext()
    width = geometry.oriented_shape(shape, options.quadrants[0])[0]
    patterns = options.method_at(width).patterns(width)
    return meanwhile(plan_ahead(tiles(patterns), options.central, context.workspace.spare))


def transform(image: Array, options: HoughOptions, context: Context) -> Iterator[Array]:
    """Yield the stored Hough image of each quadrant in turn. Its values fit `result_type`, but may have another."""
    widths = {geometry.oriented_shape(image.shape, quadrant)[0] for quadrant in options.quadrants}
    if options.op == "sum":
        for width in widths:
            check_types(image, width, sum_type(image.dtype, width), options)
    elif options.dtype is not None:
        check_fit(image, 1, np.dtype(options.dtype))
    along_lines = {"sum": _sums, "mean": _means, "min": _extremes, "max": _extremes}[options.op]
    part = context.part(1 / len(options.quadrants))
    for quadrant in options.quadrants:
        yield geometry.to_stored(along_lines(geometry.orient(image, quadrant), options, part))


def _sums(pixels: Array, options: HoughOptions, context: Context) -> Array:
    return _run(pixels, summed_in(pixels.dtype, len(pixels), options), options, context)


def _means(pixels: Array, options: HoughOptions, context: Context) -> Array:
    wanted = result_type(pixels.shape, pixels.dtype, "90-135", options)
    total = np.dtype(np.float64) if pixels.itemsize == 8 else summed_in(pixels.dtype, len(pixels), options)
    part = context.part(1 if options.wrap else 0.5)
    sums = _run(pixels, total, options, part)
    means = sums if total == wanted else context.workspace.array(sums.shape, wanted, "the means", cleared=False)
    counts = len(pixels) if options.wrap else _lengths(pixels.shape, options, part, least=1)
    return np.divide(sums, counts, out=means, dtype=np.float64, casting="same_kind")


def _extremes(pixels: Array, options: HoughOptions, context: Context) -> Array:
    """The engine only knows the largest of unsigned integers, for which the zeros outside the image do no harm."""
    least, dtype = options.op == "min", pixels.dtype.newbyteorder("=")
    ranks = context.workspace.array(pixels.shape, f"u{dtype.itemsize}", "the ranks of the pixels", cleared=False)
    for band in bands(*pixels.shape):
        ranks[band] = to_ranks(pixels[band], least)
    # Rank 0 is also what a line gets that takes no pixel. It stands for the value 0 only in the simplest case.
    simple = options.wrap or (dtype.kind in "bu" and not least)
    part = context.part(1 if simple else 0.5)
    highest = _run(ranks, np.dtype(f"u{max(dtype.itemsize, 4)}"), options, part, largest=True)
    del ranks
    values = context.workspace.array(highest.shape, dtype, "the Hough image", cleared=False)
    for band in bands(*highest.shape):
        values[band] = from_ranks(highest[band], dtype, least)
    del highest
    if not simple:
        lengths = _lengths(pixels.shape, options, part)
        for band in bands(*values.shape):
            values[band][lengths[band] == 0] = 0
    return values


def _lengths(shape: geometry.Shape, options: HoughOptions, context: Context, least: int = 0) -> Array:
    """How many pixels each line takes, or `least` if that is more."""
    ones = np.broadcast_to(np.ones(shape[1], np.uint8), shape)
    lengths = _run(ones, np.dtype(np.uint32), replace(options, engine="fused"), context)
    return np.maximum(lengths, least, out=lengths) if least else lengths


def _run(pixels: Array, dtype: DType, options: HoughOptions, context: Context, largest: bool = False) -> Array:
    width, height = pixels.shape
    patterns = options.method_at(width).patterns(width)
    if options.engine == "fused":
        return fused.forward(pixels, patterns, options.layout, dtype, context, largest=largest)
    from fht2sp_cli.engine import expand

    sums = expand.forward(pixels, _superpixel(width, options), options.wrap, dtype, context, largest)
    if options.central:
        for slope, row in enumerate(sums):
            row[:height] = row[width - 1 - slope // 2 :][:height]
    return sums[:, :height] if options.central else sums


def _superpixel(width: int, options: HoughOptions) -> Superpixel:
    return options.method_at(width).superpixel_at(width) or Superpixel.square(1)


def backproject(houghs: Mapping[str, Array], shape: geometry.Shape, options: HoughOptions, context: Context) -> Array:
    """The transpose of `transform`: the image that gets each cell added along its pattern, over all quadrants."""
    terms = sum(geometry.oriented_shape(shape, quadrant)[0] for quadrant in options.quadrants)
    dtype = backprojection_type(shape, [houghs[quadrant].dtype for quadrant in options.quadrants], options)
    check_hough_shapes(houghs, shape, options)
    for quadrant in options.quadrants:
        check_types(houghs[quadrant], terms, dtype, options)
    part = context.part(1 / len(options.quadrants))

    def spread(quadrant: str) -> Array:
        sums = geometry.from_stored(houghs[quadrant])
        patterns = options.method_at(len(sums)).patterns(len(sums))
        return geometry.unorient(fused.backward(sums, patterns, options.layout, dtype, part), quadrant)

    image = spread(options.quadrants[0])
    for quadrant in options.quadrants[1:]:
        image += spread(quadrant)
    return image


def check_hough_shapes(houghs: Mapping[str, Array], shape: geometry.Shape, options: HoughOptions) -> None:
    for quadrant in options.quadrants:
        expected = options.hough_shape(shape, quadrant)
        if houghs[quadrant].shape != expected:
            raise UsageError(
                f"the {options.layout} Hough image of quadrant {quadrant} for an "
                f"image of shape {shape} has shape {expected}, not {houghs[quadrant].shape}; "
                "give the shape and the wrapping that the transform had"
            )


def as_rows(pixels: Array, dtype: DType, context: Context) -> Array:
    """Pixels F[x, y] as `slope_sums` reads them without a copy. Worth doing before several calls."""
    return fused.as_rows(pixels, dtype, context)


def slope_sums(pixels: Array, slopes: Ints, method: MethodByWidth, context: Context) -> Array:
    """The unwrapped sums J[i, s + w - 1] of one quadrant's pixels F[x, y], for just these rising slopes."""
    width = len(pixels)
    return fused.forward(
        pixels, method.at(width).patterns(width), "unwrapped", sum_type(pixels.dtype, width), context, slopes
    )


def spread_slopes(sums: Array, slopes: Ints, width: int, method: MethodByWidth, context: Context) -> Array:
    """The exact transpose of `slope_sums`, for floats."""
    return fused.backward(sums, method.at(width).patterns(width), "unwrapped", sums.dtype, context, slopes)


def planned_additions(patterns: Patterns) -> int:
    """The additions for each row in the plans that the engine runs, which repeat some sums to save memory traffic."""
    return sum(plan_tile(patterns, tile.slopes).additions for tile in tiles(patterns))

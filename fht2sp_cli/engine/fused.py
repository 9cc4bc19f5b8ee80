"""The fused engine: sum along the patterns directly, with no expanded image.

Arrays here are indexed as in the paper: pixels F[x, y] and sums J[t, s]. Unwrapped, s is counted from the lowest line
that meets the image, and for the central lines the index is s + t // 2. A stack has its images along a middle axis,
F[x, image, y], where turning and flipping the first and the last axis leave it alone.
"""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any, Literal

import numpy as np

from fht2sp_cli.engine import packing
from fht2sp_cli.engine.program import Route
from fht2sp_cli.engine.runner import current_runner
from fht2sp_cli.engine.schedule import run_tiles
from fht2sp_cli.engine.tiles import Tile, tiles
from fht2sp_cli.patterns.base import Patterns
from fht2sp_cli.patterns.integers import Ints
from fht2sp_cli.resources.threads import share_out
from fht2sp_cli.resources.workspace import Array, Context, DType

Layout = Literal["wrapped", "unwrapped", "central"]

_BLOCK = 1024  # rows and columns copied at a time, which keeps both sides within a few pages a row
_PADDING = 64  # bytes after each row: at a stride of a power of two, a column would thrash one cache set


def forward(
    pixels: Array,
    patterns: Patterns,
    layout: Layout,
    dtype: DType,
    context: Context,
    slopes: Ints | range | None = None,
    largest: bool = False,
    unit: int = 0,
) -> Array:
    """The sums of `pixels` in `dtype`, with a row for each of `slopes` (rising; by default all).

    With `largest`, the pixels must be unsigned, and each line gives its largest one. With a `unit`, they must be
    booleans, each worth that much.
    """
    all_tiles, (below, above) = tiles(patterns, slopes), _overhang(patterns, layout, slopes)
    length, read_as = pixels.shape[-1] + below + above, pixels.dtype if unit else _read_as(pixels.dtype, dtype)
    count, wrap = sum(tile.size for tile in all_tiles), layout == "wrapped"
    if packed := packing.arrange(pixels, length, below, all_tiles, layout, backwards=False):
        source = packed.source(pixels, read_as, context)
        sums = context.workspace.array((count, source.shape[1]), dtype, "the Hough image", cleared=False)
        route = Route(source, sums, packed.offset, True, False, largest, False, unit)
    else:
        source = as_rows(pixels, read_as, context)
        sums, zeros = _like(pixels, count, length, dtype, "the Hough image", context)
        route = Route(source, sums, below, wrap, False, largest, not (wrap or zeros), unit)
    routes = [(tile, route._replace(target=rows)) for tile, rows in _parts(all_tiles, sums)]
    run_tiles(routes, layout == "central", context)
    return packed.unpacked(sums) if packed else sums


def backward(
    sums: Array, patterns: Patterns, layout: Layout, dtype: DType, context: Context, slopes: Ints | range | None = None
) -> Array:
    """The exact transpose of `forward`: each pixel gets the sum of the cells whose patterns take it."""
    all_tiles, (below, above) = tiles(patterns, slopes), _overhang(patterns, layout, slopes)
    height, read_as = sums.shape[-1] - below - above, _read_as(sums.dtype, dtype)
    if packed := packing.arrange(sums, height, -below, all_tiles, layout, backwards=True):
        source = packed.source(sums, read_as, context)
        pixels = context.workspace.array((patterns.width, source.shape[1]), dtype, "the back-projection")
        route = Route(source, pixels, packed.offset, True, accumulate=True)
    else:
        source = as_rows(sums, read_as, context)
        pixels, zeros = _like(sums, patterns.width, height, dtype, "the back-projection", context)
        if not zeros:
            pixels[:] = 0
        route = Route(source, pixels, -below, layout == "wrapped", accumulate=True)
    routes = [(tile, route._replace(source=rows)) for tile, rows in _parts(all_tiles, source)]
    run_tiles(routes, layout == "central", context)
    return packed.unpacked(pixels) if packed else pixels


def _overhang(patterns: Patterns, layout: Layout, slopes: Ints | range | None) -> tuple[int, int]:
    """How many of the lines start below the image, and how many above it. Listed slopes get the rows of all."""
    if layout != "unwrapped":
        return 0, 0
    return (max(slopes[-1], 0), max(-slopes[0], 0)) if isinstance(slopes, range) else (patterns.width - 1, 0)


def _like(array: Array, rows: int, length: int, dtype: DType, what: str, context: Context) -> tuple[Array, bool]:
    """A new array for as many images as `array` has, each in one piece; and whether it holds zeros."""
    new, zeros = context.workspace.any_array((*array.shape[1:-1], rows, length), dtype, what)
    return new.swapaxes(0, -2), zeros


def _read_as(given: DType, total: DType) -> DType:
    """The kernel widens integers to 32 bits, and 32 bits to 64; any other change is made beforehand."""
    given = np.dtype(f"{given.kind.replace('b', 'u')}{given.itemsize}")
    return given if given.kind == total.kind != "f" and total.itemsize <= max(2 * given.itemsize, 4) else total


def _parts(all_tiles: Iterable[Tile], rows: Array) -> Iterator[tuple[Tile, Array]]:
    """Each tile with its own rows."""
    first = 0
    for tile in all_tiles:
        yield tile, rows[first : first + tile.size]
        first += tile.size


def as_rows(array: Array, dtype: DType, context: Context) -> Array:
    """`array` itself if it is of type `dtype` with contiguous, aligned rows, else such a copy in the workspace."""
    if _readable(array, dtype):
        return array
    if array.dtype.kind == dtype.kind == "b":  # which the kernel copies as bytes
        return as_rows(array.view(np.uint8), np.dtype(np.uint8), context).view(bool)
    count, length = len(array), array.shape[-1]
    padded = length + _PADDING // dtype.itemsize * (length * dtype.itemsize % 256 == 0)
    rows = _like(array, count, padded, dtype, "the oriented image", context)[0][..., :length]
    runner, transposed = current_runner(), _readable(array.T, dtype)

    def copy(corner: tuple[int, ...]) -> None:
        top, *image, left = corner
        block: Any = (slice(top, top + _BLOCK), *image, slice(left, left + _BLOCK))
        if transposed:
            runner.transpose(array[block].T, rows[block])
        else:
            rows[block] = array[block]

    corners = product(range(0, count, _BLOCK), *map(range, array.shape[1:-1]), range(0, length, _BLOCK))
    share_out(copy, list(corners), context.threads)
    return rows


def _readable(array: Array, dtype: DType) -> bool:
    return (
        array.dtype == dtype
        and array.dtype.byteorder in "=|"
        and array.strides[-1] == dtype.itemsize
        and (dtype.itemsize == 1 or (array.ctypes.data | array.strides[0] | array.strides[-2]) % dtype.itemsize == 0)
    )

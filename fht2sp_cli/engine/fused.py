"""The fused engine: sum along the patterns directly, with no expanded image.

Arrays here are indexed as in the paper: pixels F[x, y], and sums J[t, s], or J[t, s + w - 1] unwrapped, or
J[t, s + t // 2] for the central lines.
"""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import Literal

import numpy as np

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
    slopes: Ints | None = None,
    largest: bool = False,
) -> Array:
    """The sums of `pixels` in `dtype`, with a row for each of `slopes` (rising; by default all).

    With `largest`, the pixels must be unsigned, and each line gives its largest one.
    """
    width, height = pixels.shape
    wrap, below = layout == "wrapped", width - 1 if layout == "unwrapped" else 0
    source = as_rows(pixels, _read_as(pixels.dtype, dtype), context)
    count = width if slopes is None else len(slopes)
    sums, zeros = context.workspace.any_array((count, height + below), dtype, "the Hough image")
    routes = [
        (tile, Route(source, rows, below, wrap, accumulate=False, largest=largest, clears=not (wrap or zeros)))
        for tile, rows in _parts(tiles(patterns, slopes), sums)
    ]
    run_tiles(routes, layout == "central", context)
    return sums


def backward(
    sums: Array, patterns: Patterns, layout: Layout, dtype: DType, context: Context, slopes: Ints | None = None
) -> Array:
    """The exact transpose of `forward`: each pixel gets the sum of the cells whose patterns take it."""
    wrap, below = layout == "wrapped", patterns.width - 1 if layout == "unwrapped" else 0
    source = as_rows(sums, _read_as(sums.dtype, dtype), context)
    pixels = context.workspace.array((patterns.width, sums.shape[1] - below), dtype, "the back-projection")
    parts = _parts(tiles(patterns, slopes), source)
    routes = [(tile, Route(rows, pixels, -below, wrap, accumulate=True)) for tile, rows in parts]
    run_tiles(routes, layout == "central", context)
    return pixels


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
    count, length = array.shape
    padded = length + _PADDING // dtype.itemsize * (length * dtype.itemsize % 256 == 0)
    rows = context.workspace.array((count, padded), dtype, "the oriented image", cleared=False)[:, :length]
    runner, transposed = current_runner(), _readable(array.T, dtype)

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
        and (dtype.itemsize == 1 or (array.ctypes.data | array.strides[0]) % dtype.itemsize == 0)
    )

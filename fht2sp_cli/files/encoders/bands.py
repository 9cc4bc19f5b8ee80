"""Copying an array of any strides and type into row order, through a small buffer."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fht2sp_cli.files.frame import Array
from fht2sp_cli.resources.sizes import MIB

_TILE = 256  # a side of the squares in which a transposed array is copied
_PADDING = 16  # keeps the rows of a tile from falling on the same cache sets


def bands(array: Array, dtype: np.dtype[Any], memory: int) -> Iterator[Array]:
    """C-ordered bands of rows, from the top, within `memory` bytes. Each is valid until the next is made."""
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
    for band in bands(array, target.dtype, memory):
        target[top : top + len(band)] = band
        top += len(band)


def _copy(target: Array, source: Array) -> None:
    np.copyto(target, source, casting="unsafe")


def _copy_transposed(target: Array, source: Array) -> None:
    """Read each tile along the source's memory, and turn it while it is in cache."""
    staging = np.empty((_TILE, _TILE + _PADDING), target.dtype)
    for top in range(0, source.shape[0], _TILE):
        for left in range(0, source.shape[1], _TILE):
            place = np.s_[top : top + _TILE, left : left + _TILE]
            tile = source[place].T
            staged = staging[: tile.shape[0], : tile.shape[1]]
            _copy(staged, tile)
            target[place] = staged.T

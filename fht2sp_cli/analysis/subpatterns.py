"""Count the distinct sub-patterns in a binary tree over the columns: the additions, if each is summed once.

A sub-pattern is a pattern's part in one node, up to a constant, so its steps from column to column identify it.
The steps of a narrow node are packed in one integer for each slope, and a wide node numbers the pairs of its
children's sub-patterns. Only a few columns are alive at a time: memory grows with the width, time with its square.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fht2sp_cli.patterns.base import Patterns
from fht2sp_cli.patterns.dyadic import DyadicPatterns, dyadic_lifts
from fht2sp_cli.patterns.exact import Asd2
from fht2sp_cli.patterns.integers import Ints

Split = Callable[[int], int]
"""A tree: how many of a node's columns go to its left child."""

_Window = Callable[[int, int], Ints]
"""All patterns over the columns first..end-1, as int8 [column, slope]. Heights wrap around, but steps are small."""

_NARROW = 64  # columns whose steps may fit in one integer
_STRETCH = 2048  # columns of the table that are kept at a time, for an algorithm of no known kind
_TINY = 12  # columns that have so few shapes that most nodes hold the same set of them


def halves(columns: int) -> int:
    return columns // 2


@functools.lru_cache(maxsize=256)
def count(patterns: Patterns, split: Split) -> int:
    """The number of distinct sub-patterns, over all nodes of two or more columns."""
    match patterns:
        case Asd2():
            window = _exact_window(patterns.width)
        case DyadicPatterns():
            window = _dyadic_window(patterns)
        case _:
            window = _table_window(patterns)
    return _node(window, split, 0, patterns.width).total


class _Node(NamedTuple):
    """For each slope its sub-pattern's number and its end heights, and the count over the whole subtree."""

    numbers: Ints
    first_heights: Ints
    last_heights: Ints
    total: int


def _node(window: _Window, split: Split, first: int, end: int) -> _Node:
    if end - first <= _NARROW:
        heights = window(first, end)
        steps = heights[1:] - heights[:-1]
        low, high = int(steps.min(initial=0)), int(steps.max(initial=1))
        bits = 1 << ((high - low).bit_length() - 1).bit_length()
        if len(steps) * bits < 64:
            steps -= low
            codes, numbers = np.unique(_pack(steps, bits), return_inverse=True)
            return _Node(numbers, heights[0].copy(), heights[-1].copy(), _packed_total(codes, bits, split, end - first))
    middle = first + split(end - first)
    left, right = _node(window, split, first, middle), _node(window, split, middle, end)
    step, slopes = (right.first_heights - left.last_heights).astype(np.int64), len(left.numbers)
    pairs, numbers = np.unique((step * slopes + left.numbers) * slopes + right.numbers, return_inverse=True)
    return _Node(numbers, left.first_heights, right.last_heights, len(pairs) + left.total + right.total)


def _pack(steps: Ints, bits: int) -> Ints:
    """One integer for each slope, with the first step in its lowest `bits`, which must divide a byte."""
    octets, per_octet = np.zeros((8, steps.shape[1]), np.uint8), 8 // bits
    for place in range(per_octet):
        rows = steps[place::per_octet].view(np.uint8)
        octets[: len(rows)] += rows * np.uint8(1 << place * bits)
    return np.ascontiguousarray(octets.T).view("<i8").ravel()


def _packed_total(codes: Ints, bits: int, split: Split, columns: int) -> int:
    """The count over a subtree, from the distinct codes of its root."""
    total, left = len(codes) * (columns > 1), split(columns)
    for first, size in (0, left), (left, columns - left):
        if size > 1:
            part = _distinct(codes >> first * bits & (1 << (size - 1) * bits) - 1)
            if size <= _TINY:
                total += _tiny_total(part.tobytes(), bits, split, size)
            else:
                total += _packed_total(part, bits, split, size)
    return total


@functools.lru_cache(maxsize=1024)
def _tiny_total(codes: bytes, bits: int, split: Split, columns: int) -> int:
    return _packed_total(np.frombuffer(codes, np.int64), bits, split, columns)


def _distinct(codes: Ints) -> Ints:
    codes.sort()
    new = np.empty(len(codes), bool)
    new[0] = True
    np.not_equal(codes[1:], codes[:-1], out=new[1:])
    return codes[new]


def _table_window(patterns: Patterns) -> _Window:
    """For any algorithm. Windows are asked for from left to right, so one pass over the table serves many."""

    @functools.lru_cache(maxsize=1)
    def stretch(first: int) -> Ints:
        columns = slice(first, first + _STRETCH + _NARROW)
        return np.concatenate([heights[:, columns].astype(np.int8) for _, heights in patterns.table()]).T

    return lambda first, end: np.ascontiguousarray(stretch(first - first % _STRETCH)[first % _STRETCH :][: end - first])


def _exact_window(width: int) -> _Window:
    """A rounded height is that of the first column, the whole part of the climb from there, and a carry."""
    slopes, run = np.arange(width), 2 * max(width - 1, 1)
    climbs, parts = np.divmod(2 * np.arange(_NARROW)[:, None] * slopes, run)
    small_climbs, small_parts = climbs.astype(np.int8), parts.astype(np.int32)

    def window(first: int, end: int) -> Ints:
        start, part = np.divmod(2 * first * slopes + run // 2, run)
        heights: Ints = (small_parts[: end - first] >= (run - part).astype(np.int32)).view(np.int8)
        heights += small_climbs[: end - first]
        heights += start.astype(np.int8)
        return heights

    return window


def _dyadic_window(patterns: DyadicPatterns) -> _Window:
    """A fine height is the start, the shear, and a lift for each set bit of the column: a product of matrices."""
    step, sp_height, offset = patterns.superpixel
    slopes = np.arange(patterns.width)
    slabs, shear = patterns.slabs(slopes), patterns.shear(slopes)
    weights = [np.vstack([dyadic_lifts(slab.rise, slab.bits), slab.start, shear]).astype(float) for slab in slabs]

    products, fine_heights = np.empty((_NARROW, patterns.width)), np.empty((_NARROW, patterns.width), np.int32)

    def window(first: int, end: int) -> Ints:
        fine = np.arange(first, end) * step + offset
        for slab, weight in zip(slabs, weights, strict=True):
            low, high = np.searchsorted(fine, [slab.column, slab.column + (1 << slab.bits)])
            if low < high:
                inside = fine[low:high, None]
                terms = np.hstack([(inside - slab.column) >> np.arange(slab.bits) & 1, np.ones_like(inside), inside])
                np.matmul(terms.astype(float), weight, out=products[low:high])  # exact: doubles hold these integers
        heights = fine_heights[: len(fine)]
        heights[:] = products[: len(fine)]
        heights //= sp_height
        return heights.astype(np.int8)

    return window

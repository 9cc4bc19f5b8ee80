"""Patterns that cut the columns in two, again and again, and round the slope in each part."""

import functools
import math

import numpy as np

from fht2sp_cli.errors import UsageError
from fht2sp_cli.patterns.base import Patterns
from fht2sp_cli.patterns.dyadic import DyadicPatterns, Slab
from fht2sp_cli.patterns.integers import Ints, power_of_two

# Up to this size, rounding in doubles halves the rise of a power-of-two part exactly as a dyadic pattern does.
_LARGEST_SLAB = 1 << 24
_LARGEST_TABLE = 256


def part_rise(rise: Ints, part: int, whole: int) -> Ints:
    """The rise over `part` columns of a line over `whole` ones.

    The product is taken in doubles, bracketed as in the authors' library: exact fractions would break a few
    ties the other way.
    """
    return np.ceil(rise * ((part - 1) / (whole - 1)) - 0.5).astype(np.int64)


def split(width: int, start: Ints, rise: Ints, column: int = 0) -> list[Slab]:
    """The slabs of the FHT2DT patterns that have these starts and rises."""
    if width & (width - 1) == 0 and width <= _LARGEST_SLAB:
        return [Slab(column, width.bit_length() - 1, start, rise)]
    left = power_of_two(width)
    left_rise, right_rise = part_rise(rise, left, width), part_rise(rise, width - left, width)
    return [
        *split(left, start, left_rise, column),
        *split(width - left, start + rise - right_rise, right_rise, column + left),
    ]


class Fht2dt(DyadicPatterns):
    """FHT2DT splits off the largest power of two on the left."""

    @property
    def few_shapes(self) -> bool:
        return True

    def slabs(self, slopes: Ints) -> list[Slab]:
        return split(self.width, np.zeros_like(slopes), slopes)

    def bound(self) -> float:
        return math.log2(self.width) / 6 + 7 / 12


class BradyYong(Fht2dt):
    """The dyadic patterns themselves, which exist only at widths that are powers of two."""

    def __post_init__(self) -> None:
        if self.width & (self.width - 1):
            raise UsageError(
                f"brady-yong needs a width that is a power of two, not {self.width:,}; "
                "fht2dt is the same algorithm for any width"
            )


class Fht2ds(Patterns):
    """FHT2DS cuts the columns in halves."""

    def heights(self, slopes: Ints) -> Ints:
        return _joined(self.width, slopes)


def _joined(width: int, rises: Ints) -> Ints:
    if width == 1:
        return np.zeros((len(rises), 1), np.int32)
    left, right = width // 2, width - width // 2
    left_rises, right_rises = part_rise(rises, left, width), part_rise(rises, right, width)
    lifts = (rises - right_rises).astype(np.int32)[:, None]
    return np.hstack([_part(left, left_rises), _part(right, right_rises) + lifts])


def _part(width: int, rises: Ints) -> Ints:
    return _table(width)[rises] if width <= _LARGEST_TABLE else _joined(width, rises)


@functools.lru_cache(maxsize=32)
def _table(width: int) -> Ints:
    return _joined(width, np.arange(width))

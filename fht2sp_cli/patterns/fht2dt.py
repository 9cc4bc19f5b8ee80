"""FHT2DT: split off the largest power of two on the left, and round the slope in each part."""

import math

import numpy as np

from fht2sp_cli.patterns.dyadic import DyadicPatterns, Slab
from fht2sp_cli.patterns.integers import Ints, power_of_two

# Up to this size, rounding in doubles halves the rise of a power-of-two part exactly as a dyadic pattern does.
_LARGEST_SLAB = 1 << 24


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
    def slabs(self, slopes: Ints) -> list[Slab]:
        return split(self.width, np.zeros_like(slopes), slopes)

    def bound(self) -> float:
        return math.log2(self.width) / 6 + 7 / 12

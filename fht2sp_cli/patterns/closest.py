"""Pick, among dyadic patterns, the one that stays closest to a line.

A dyadic pattern's height is a sum of one lift for each set bit of the column, and so is a line's. Their
difference is therefore largest where just the bits that raise it are set, and no pattern need be written out.
"""

import numpy as np
from numpy.typing import NDArray

from fht2sp_cli.patterns.dyadic import Slab, powers_of_two
from fht2sp_cli.patterns.integers import Ints


def deviation(slab: Slab, slopes: Ints, width: int) -> Ints:
    """The largest |pattern - line| over the slab's columns within the image, in units of 1/(`width`-1)."""
    gains = [
        (((slab.rise >> (slab.bits - 1 - bit)) + 1) >> 1) * (width - 1) - (slopes << bit) for bit in range(slab.bits)
    ]
    largest = np.zeros_like(slopes)
    for column, bits in powers_of_two(min(1 << slab.bits, width - slab.column)):
        first = slab.start * (width - 1) - slopes * slab.column
        first = first + sum(gain for bit, gain in enumerate(gains) if column >> bit & 1)
        above = first + sum(np.maximum(gain, 0) for gain in gains[:bits])
        below = first + sum(np.minimum(gain, 0) for gain in gains[:bits])
        largest = np.maximum(largest, np.maximum(above, -below))
    return largest


def closest(candidates: Slab, allowed: NDArray[np.bool_] | bool, slopes: Ints, width: int) -> Slab:
    """For each slope the first of the closest `allowed` candidates, which are given as [candidate, slope]."""
    allowed = allowed & (candidates.rise >= 0) & (candidates.rise < 1 << candidates.bits)
    deviations = np.where(allowed, deviation(candidates, slopes, width), np.iinfo(np.int64).max)
    best = deviations.argmin(axis=0), np.arange(len(slopes))
    return candidates._replace(start=candidates.start[best], rise=candidates.rise[best])

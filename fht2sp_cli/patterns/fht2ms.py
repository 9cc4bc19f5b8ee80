"""FHT2MS: the dyadic patterns of the next power of two, cut short; slope t takes one that ends at height t."""

import numpy as np
from numpy.typing import NDArray

from fht2sp_cli.patterns.closest import closest
from fht2sp_cli.patterns.dyadic import DyadicPatterns, Slab
from fht2sp_cli.patterns.integers import Ints, up


class Fht2ms(DyadicPatterns):
    @property
    def bits(self) -> int:
        return (self.width - 1).bit_length()

    def slabs(self, slopes: Ints) -> list[Slab]:
        # A cut pattern ends within bits/6 of its own line, and that line moves by over 1/2 with each rise.
        reach = self.bits // 3 + 2
        rises = up(slopes * ((1 << self.bits) - 1), self.width - 1) + np.arange(-reach, reach + 1)[:, None]
        candidates = Slab(0, self.bits, np.zeros_like(rises), rises)
        return [closest(candidates, self.serves(rises, slopes), slopes, self.width)]

    def serves(self, rises: Ints, slopes: Ints) -> NDArray[np.bool_]:
        """Whether the dyadic patterns with these rises may stand for these slopes."""
        last = self.width - 1
        lifts = (((rises >> (self.bits - 1 - bit)) + 1) >> 1 for bit in range(self.bits) if last >> bit & 1)
        return np.equal(sum(lifts), slopes)

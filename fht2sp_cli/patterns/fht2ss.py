"""FHT2SS: each power-of-two slab takes the dyadic pattern between the line's rounded heights at its ends."""

from fht2sp_cli.patterns.dyadic import DyadicPatterns, Slab, powers_of_two
from fht2sp_cli.patterns.integers import Ints, up


class Fht2ss(DyadicPatterns):
    def slabs(self, slopes: Ints) -> list[Slab]:
        slabs = []
        for column, bits in powers_of_two(self.width):
            start, end = (up(slopes * x, self.width - 1) for x in (column, column + (1 << bits) - 1))
            slabs.append(Slab(column, bits, start, end - start))
        return slabs

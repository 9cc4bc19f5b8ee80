"""FHT2SP: FHT2DT's patterns in the expanded image, read at the superpixels' non-zero columns.

The paper reduces the expanded line's rise modulo the expanded width. That is harmless unless the superpixel
is taller than wide, where the line is steeper than 45° and the remainder belongs to an unrelated line. Here
the whole part of such a slope becomes a shear, and Theorem 1 holds for every shape.
"""

import numpy as np

from fht2sp_cli.patterns import fht2dt
from fht2sp_cli.patterns.dyadic import DyadicPatterns, Slab
from fht2sp_cli.patterns.integers import Ints, down


class Fht2sp(DyadicPatterns):
    def slabs(self, slopes: Ints) -> list[Slab]:
        start, rise, _ = self._expanded_lines(slopes)
        return fht2dt.split(self.width * self.superpixel.width, start, rise)

    def shear(self, slopes: Ints) -> Ints:
        return self._expanded_lines(slopes)[2]

    def bound(self) -> float | None:
        if self.superpixel == (1, 1, 0):
            return fht2dt.Fht2dt(self.width).bound()
        lam = self.superpixel.least_lambda(self.width)
        return None if lam is None else lam + 0.5

    def _expanded_lines(self, slopes: Ints) -> tuple[Ints, Ints, Ints]:
        """Each line's start [ŷ_L], what is left of its rise t̂ after the shear, and the shear."""
        sp_width, sp_height, _ = self.superpixel
        last = self.width * sp_width - 1
        run = sp_width * max(self.width - 1, 1)

        def height_at(column: int) -> Ints:
            return down(sp_height * slopes * (2 * column + 1 - sp_width) + (sp_height - 1) * run, 2 * run)

        start = height_at(0)
        rise = height_at(last) - start
        shear = np.maximum(rise - 1, 0) // max(last, 1)
        return start, rise - shear * last, shear

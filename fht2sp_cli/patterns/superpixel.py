"""The superpixel that stands for each pixel in FHT2SP, and what the paper's Theorem 1 says of it."""

import math
from typing import NamedTuple

from fht2sp_cli.errors import UsageError
from fht2sp_cli.limits import MAX_SUPERPIXEL_SIDE


class Superpixel(NamedTuple):
    """A block `width` (ŵ) by `height` (ĥ), which is zero except in `column` (n̂)."""

    width: int
    height: int
    column: int

    @classmethod
    def square(cls, side: int) -> "Superpixel":
        return cls(side, side, (side - 1) // 2)

    @classmethod
    def for_lambda(cls, lam: float, image_width: int) -> "Superpixel":
        """The smallest odd square for which Theorem 1 promises an error below `lam` + 1/2."""
        for side in range(1, MAX_SUPERPIXEL_SIDE + 1, 2):
            if 2 * math.log2(image_width * side) + 13 < 12 * lam * side:
                return cls.square(side)
        raise UsageError(
            f"lambda {lam:g} needs a superpixel over the limit of {MAX_SUPERPIXEL_SIDE:,} a side; "
            "give a larger lambda, or take the exact lines with the algorithm asd2"
        )

    def least_lambda(self, image_width: int) -> float | None:
        """The value above which every λ meets Theorem 1, or None if the theorem does not cover this shape."""
        if self.width % 2 == 0 or self.height % 2 == 0 or 2 * self.column != self.width - 1:
            return None
        lam = (2 * math.log2(image_width * self.width) + 13) / (12 * self.height)
        return lam if lam < 1 else None

"""Lines of any slope, from an algorithm's lines of slopes 0..w-1.

A line takes one pixel from each column, however steep it is. So a slope t is split into a shear of k rows for each
column, which is exact, and a rest r = t - k·(w-1) in 0..w-1. Then p_t(x) = k·x + p_r(x), and the error is that of r.
"""

from dataclasses import dataclass

import numpy as np

from fht2sp_cli.patterns.base import Patterns, Pieces
from fht2sp_cli.patterns.integers import Ints, distinct


def with_slopes(patterns: Patterns, first: int, last: int) -> Patterns:
    """The same patterns, extended if they lack any of these slopes."""
    return patterns if first >= 0 and last < patterns.width else Sheared(patterns.width, patterns)


@dataclass(frozen=True)
class Sheared(Patterns):
    plain: Patterns

    @property
    def few_shapes(self) -> bool:
        return self.plain.few_shapes

    def effort(self, slopes: Ints) -> int:
        return self.plain.effort(slopes) + super().effort(slopes)

    def _split(self, slopes: Ints) -> tuple[Ints, Ints, Ints]:
        """Each slope's shear, the one nearest to 0; the distinct rests; and which of them each slope has."""
        run = max(self.width - 1, 1)
        shears = np.where(slopes > 0, (slopes - 1) // run, slopes // run)
        rests = (slopes - shears * run) * (self.width > 1)
        which, examples = distinct(rests)
        return shears, rests[examples], which

    def heights(self, slopes: Ints) -> Ints:
        shears, rests, which = self._split(slopes)
        return self.plain.heights(rests)[which] + shears[:, None] * np.arange(self.width)

    def pieces(self, slopes: Ints) -> Pieces:
        shears, rests, which = self._split(slopes)
        edges, starts, shapes, library, lengths = self.plain.pieces(rests)
        shapes = shapes[:, which]
        numbers, examples = distinct(shapes, shears)
        plain_shapes, their_shears = shapes.ravel()[examples], shears[examples % len(slopes)]
        library = library[plain_shapes] + their_shears[:, None] * np.arange(library.shape[1])
        return Pieces(edges, starts[:, which] + edges[:-1, None] * shears, numbers, library, lengths[plain_shapes])

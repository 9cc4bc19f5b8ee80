"""Polylines: our addition to the paper's algorithms, with its guarantee of λ + 1/2 for far fewer additions.

The line's height is rounded to a multiple of 1/q at a knot every m columns. The knots are joined by straight
pieces, and each column takes the pixel nearest to its piece. A knot is at most 1/(2q) off, so is every point between
two knots, and the pixel adds at most 1/2. Between two knots only q²·m shapes occur, so most sums are shared.
"""

from dataclasses import dataclass

import numpy as np

from fht2sp_cli.patterns.base import Patterns, Pieces
from fht2sp_cli.patterns.integers import Ints, distinct, down, key_type, up


@dataclass(frozen=True)
class Polyline(Patterns):
    fineness: int = 1  # q

    @property
    def few_shapes(self) -> bool:
        return self.fineness == 1

    @property
    def spacing(self) -> int:
        """m, the least power of two from √w on. Results depend on this rule, so it must never change."""
        return 1 << ((self.width - 1).bit_length() + 1) // 2

    def bound(self) -> float:
        return 0.5 + 0.5 / self.fineness

    def heights(self, slopes: Ints) -> Ints:
        return self.pieces(slopes).heights()

    def effort(self, slopes: Ints) -> int:
        entries = len(slopes) * -(-self.width // self.spacing)
        rises = self.fineness * self.spacing * int(np.ptp(slopes)) // self.width + 3
        return entries + min(self.fineness * rises, len(slopes)) * self.width // 2

    def pieces(self, slopes: Ints) -> Pieces:
        fineness, spacing = self.fineness, self.spacing
        kind = key_type(4 * fineness * self.width * (self.width + spacing))
        knots = np.arange(0, self.width + spacing, spacing)
        heights = down(
            (fineness * knots[:, None]).astype(kind) * slopes.astype(kind), self.width - 1
        )  # in steps of 1/q
        edges, starts = np.minimum(knots, self.width), up(heights[:-1], fineness)  # [knot, slope]
        lengths, rises, phases = np.diff(edges), np.diff(heights, axis=0), heights[:-1] - starts * fineness
        shapes, examples = distinct(rises, phases, (lengths[:, None] < spacing).astype(np.int8))
        rise: Ints = rises.take(examples)[:, None]
        phase: Ints = phases.take(examples)[:, None]
        columns: Ints = np.arange(spacing)
        library = up(columns * rise + phase * spacing, fineness * spacing)
        return Pieces(edges, starts, shapes, library, lengths.take(examples // len(slopes)))

"""ASD2: the exact lines, each column's nearest pixel. Halving the columns is the planner's own schedule."""

import numpy as np

from fht2sp_cli.patterns.base import Patterns
from fht2sp_cli.patterns.integers import Ints, up


class Asd2(Patterns):
    def heights(self, slopes: Ints) -> Ints:
        columns: Ints = np.arange(self.width, dtype="i4" if self.width < 1 << 15 else "i8")
        return up(slopes.astype(columns.dtype)[:, None] * columns, self.width - 1)

    def bound(self) -> float:
        return 0.5

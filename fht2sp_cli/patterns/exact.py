"""The exact lines, which take each column's nearest pixel, and two published ways to sum them."""

from typing import NamedTuple

import numpy as np

from fht2sp_cli.patterns.base import Patterns
from fht2sp_cli.patterns.integers import Ints, distinct, power_of_two, up


class Asd2(Patterns):
    """ASD2 halves the columns, which is the planner's own schedule."""

    def heights(self, slopes: Ints) -> Ints:
        columns: Ints = np.arange(self.width, dtype="i4" if self.width < 1 << 15 else "i8")
        return up(slopes.astype(columns.dtype)[:, None] * columns, self.width - 1)

    def bound(self) -> float:
        return 0.5


class Classes(NamedTuple):
    """A node with `size` classes, whose parent's class i is added into class `into[i]`, shifted by `shifts[i]`.

    The root's parent is the image, with a class for each column. A leaf is one slope, and has one class.
    """

    size: int
    into: Ints
    shifts: Ints
    children: tuple["Classes", ...]

    def terms(self) -> int:
        """The rows added in this subtree: KHM's published cost, for each pixel of the image's height."""
        return len(self.into) + sum(child.terms() for child in self.children)


class Khm(Asd2):
    """KHM sums by a tree over the slopes, not over the columns.

    Neighbouring slopes are paired, an odd one out moving up as it is. A node divides the columns into classes on
    which its patterns differ only by constants. Each class is summed once, and added into one class of each child.
    """

    def classes(self, slopes: Ints) -> Classes:
        return self._node(slopes)[0]

    def _node(self, slopes: Ints) -> tuple[Classes, Ints]:
        """The node of these slopes, as if it were the root, and the heights of its first pattern."""
        if len(slopes) == 1:
            heights = self.heights(slopes)[0]
            return Classes(1, np.zeros(self.width, np.intp), heights, ()), heights
        half = power_of_two(len(slopes))
        (left, heights), (right, right_heights) = self._node(slopes[:half]), self._node(slopes[half:])
        into, columns = distinct(left.into, right.into, right_heights - heights)
        children = tuple(
            child._replace(into=child.into[columns].astype(np.int32), shifts=child.shifts[columns])
            for child in (left, right)
        )
        return Classes(len(columns), into, heights - heights[columns][into], children), heights

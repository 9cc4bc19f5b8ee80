"""The exact lines, which take each column's nearest pixel, and two published ways to sum them."""

from typing import NamedTuple

import numpy as np

from fht2sp_cli.patterns.base import Patterns, Pieces
from fht2sp_cli.patterns.integers import Ints, distinct, key_type, power_of_two, up


class Asd2(Patterns):
    """ASD2 halves the columns, which is the planner's own schedule."""

    def heights(self, slopes: Ints) -> Ints:
        columns: Ints = np.arange(self.width, dtype="i4" if self.width < 1 << 15 else "i8")
        return up(slopes.astype(columns.dtype)[:, None] * columns, self.width - 1)

    def pieces(self, slopes: Ints) -> Pieces:
        """A block's shape follows from the slope, and from how many of its columns the start's fraction carries up."""
        edges, run = self._halved(), 2 * max(self.width - 1, 1)
        lengths = np.diff(edges)
        columns: Ints = np.arange(lengths.max())[:, None]
        climbs = 2 * columns * slopes // run  # [column in a block, slope]
        fractions = 2 * columns * slopes - climbs * run
        kind = key_type(run * self.width)
        phases = (2 * edges[:-1, None]).astype(kind) * slopes.astype(kind) + run // 2  # [block, slope]
        starts = phases // run
        phases -= starts * run
        carries = np.zeros(phases.shape, np.int8)
        for needed in (run - fractions[1:]).astype(kind):
            carries += (phases >= needed).view(np.int8)

        # With k carries, the columns with the k largest fractions are lifted.
        places = np.argsort(np.argsort(-fractions, axis=0, kind="stable"), axis=0)
        table = (climbs + (places < columns[:, None])).transpose(1, 0, 2).reshape(len(columns), -1)
        sizes = np.repeat(np.arange(lengths.min(), lengths.max() + 1), table.shape[1])
        table = np.tile(table, len(sizes) // table.shape[1])
        numbers, examples = distinct(sizes, *(table * (columns < sizes)))
        keys: Ints = carries.astype(np.int32)
        keys *= len(slopes)
        keys += np.arange(len(slopes), dtype=np.int32)
        keys += ((lengths - lengths.min()) * len(columns) * len(slopes)).astype(np.int32)[:, None]
        return Pieces(edges, starts, numbers.take(keys), table[:, examples].T, sizes[examples])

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

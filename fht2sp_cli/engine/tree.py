"""The distinct sub-patterns of some slopes, in a binary tree over the columns.

Below the blocks of `Pieces` the tree halves the columns; above them it pairs neighbours, an odd one out moving
up alone. For FHT2DT and FHT2SP that follows their own recursion, in which sub-patterns repeat most.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fht2sp_cli.patterns.base import Pieces
from fht2sp_cli.patterns.integers import Ints, distinct, halve, key_type, renumber


class Level(NamedTuple):
    """The distinct sub-patterns of all nodes at one height of the tree.

    Each is two `parts`, as [side, sub-pattern], from the level below (columns, for the lowest level; -1 for
    none), the right one lifted by `lifts`. `ends` is the column after each one's node.
    """

    parts: Ints
    lifts: Ints
    ends: Ints


class Cut(NamedTuple):
    """Whole patterns as a row of nodes: the sub-pattern and its start as [node, slope], and nodes' `ends`."""

    rows: Ints
    starts: Ints
    ends: Ints


class _Rules(NamedTuple):
    """The shapes of one size, each two smaller `halves`, and which of the smaller shapes have any column."""

    halves: Ints
    lifts: Ints
    filled: NDArray[np.bool_]


def below_blocks(pieces: Pieces) -> tuple[list[Level], Cut]:
    """The levels from pairs of columns up to the blocks, and the patterns cut at the blocks."""
    depth = max(int(pieces.lengths.max() - 1).bit_length(), 1)

    # Shapes first, wherever they stand: each is a pair of smaller shapes, down to one column or none.
    lengths, which = np.unique(pieces.lengths, return_inverse=True)
    cuts = halve(np.column_stack([np.zeros_like(lengths), lengths]), depth).T.take(which, axis=1)  # [cut, shape]
    heights = pieces.library.T.ravel().take(cuts[:-1] * len(which) + np.arange(len(which)))
    shapes, filled = np.diff(cuts, axis=0), np.array([False, True])
    rules = []
    for _ in range(depth):
        left, right, lifts = shapes[::2], shapes[1::2], heights[1::2] - heights[::2]
        shapes, examples = distinct(left, right, lifts)
        halves = np.array([left.take(examples), right.take(examples)])
        rules.append(_Rules(halves, lifts.take(examples), filled))
        filled, heights = filled[halves[1]], heights[::2]

    # Then from the blocks down, the shapes that each node needs.
    edges = halve(pieces.edges, depth)
    kinds = len(rules[-1].lifts)
    keys = shapes[0].astype(key_type(len(pieces.shapes) * kinds)).take(pieces.shapes)
    keys += np.arange(len(keys), dtype=keys.dtype)[:, None] * kinds
    rows, keys = renumber(keys, len(keys) * kinds)
    levels = []
    for height in range(depth, 0, -1):
        halves, lifts, filled = rules[height - 1]
        nodes = keys // len(lifts)
        shapes = keys - nodes * len(lifts)
        children, child_shapes = 2 * nodes + np.arange(2)[:, None], halves.take(shapes, axis=1)
        if height == 1:
            parts = np.where(filled[child_shapes], edges[children], -1)
        else:
            parts, keys = renumber(children * len(filled) + child_shapes, len(edges) * len(filled) >> height - 1)
            if not filled.all():
                kept = filled[keys % len(filled)]
                parts, keys = np.where(kept, np.cumsum(kept) - 1, -1)[parts], keys[kept]
        levels.append(Level(parts, lifts[shapes], edges[(nodes + 1) << height]))
    return levels[::-1], Cut(rows, pieces.starts, pieces.edges[1:])


def pair_up(cut: Cut) -> tuple[Level, Cut]:
    """The level above a cut, and the patterns cut there."""
    rows, starts, ends = cut
    if len(rows) % 2:
        rows = np.concatenate([rows, np.full_like(rows[:1], -1)])
        starts, ends = np.concatenate([starts, starts[-1:]]), np.append(ends, ends[-1])
    left, right, lifts = rows[::2], rows[1::2], starts[1::2] - starts[::2]
    # A left part all but settles the lift. Counting it from a typical one keeps the keys few.
    typical = np.empty(int(left[-1].max()) + 1, np.int32)
    typical[left] = lifts
    numbers, examples = distinct(left, right - right[:, :1], lifts - typical.take(left))
    at = np.divmod(examples, rows.shape[1])
    level = Level(np.array([left[at], right[at]]), lifts[at], ends[1::2][at[0]])
    return level, Cut(numbers, starts[::2], ends[1::2])

"""Plan the sums for a tile of neighbouring slopes.

Storing a row costs more than loading one, so not every level of the tree of sub-patterns is stored. The
planner picks the levels that make the least traffic, sums 2, 4 or 8 rows at a time between them, and stops
where sub-patterns repeat too little. From there each slope has a running total, which takes in a few nodes
at a time. Instructions run from left to right, depth first, so that few rows are alive at once.
"""

from itertools import pairwise

import numpy as np

from fht2sp_cli.engine.plan import Plan, Sums, assemble, centring_skews, from_arrays
from fht2sp_cli.engine.tree import Cut, Level, below_blocks, pair_up
from fht2sp_cli.patterns.base import Patterns
from fht2sp_cli.patterns.exact import Classes, Khm
from fht2sp_cli.patterns.integers import Ints

SMALL_TILE = 576  # slopes

# Costs of memory traffic, fitted to timings. The unit is one load from a row that was just made, and so is in L1.
_STORE = 1.6  # to store a row
_KEEP = 4.0  # extra, for a row that is read only much later, and so leaves L2: those of the last stored or a big level
_KEEP_IN_SMALL_TILE = 1.0  # in a small tile these rows still fit L2, so keeping them costs less
_FAR = 1.3  # to load such a row
_BIG = 1 / 8  # a level is big if each of its nodes has more sub-patterns than this share of the tile's slopes
_NARROW_HEIGHT = 8  # above this level, sums of 8-bit pixels need 32 bits, which doubles the costs
_MOST_LEVELS_FUSED = 3
_SLOWING = 0.65  # a node's count of sub-patterns grows from level to level, by a factor that shrinks by this each time
_LIVE_ROWS = 1.5  # stored sub-patterns that a running total reads at a time, for each slope
_LEAST_TERMS, _MOST_TERMS = 10, 16
_TICKS = 64  # instructions are ordered by column × this + level, so it must be more than the tree has levels


def plan_tile(patterns: Patterns, slopes: Ints) -> Plan:
    """A plan from the image's columns to the sums for `slopes`."""
    if isinstance(patterns, Khm):
        return _plan_classes(patterns.classes(slopes), slopes)
    levels, cut = below_blocks(patterns.pieces(slopes))
    cuts = {len(levels): cut}
    keep = _KEEP if len(slopes) > SMALL_TILE else _KEEP_IN_SMALL_TILE
    while _worth_pairing(levels, cuts, keep):
        level, cut = pair_up(cut)
        levels.append(level)
        cuts[len(levels)] = cut

    groups = []
    below, made = 0, patterns.width  # the first row of the last stored level, and of the next one
    stored = _cheapest_levels(*_sizes(levels, cuts), keep)
    for low, high in pairwise(stored):
        sources, shifts = _fuse(levels[low:high])
        groups.append(Sums([sources + below * (sources >= 0)], [shifts], levels[high - 1].ends * _TICKS + high))
        below, made = made, made + sources.shape[1]
    totals = _running_totals(cuts[stored[-1]], below, made)
    end = made + sum(len(group.times) for group in totals)
    return assemble(patterns.width, groups + totals, np.arange(end - len(slopes), end), centring_skews(slopes))


def planning_bytes(patterns: Patterns, slopes: Ints) -> int:
    """The most memory that planning a tile takes: an envelope of measurements, which a test holds it to."""
    return (4 << 20) + 88 * patterns.effort(slopes) + 320 * patterns.width


def _sizes(levels: list[Level], cuts: dict[int, Cut]) -> tuple[list[int], dict[int, int]]:
    return [len(level.lifts) for level in levels], {high: cut.rows.size for high, cut in cuts.items()}


def _worth_pairing(levels: list[Level], cuts: dict[int, Cut], keep: float) -> bool:
    """Whether one of the next few levels may pay, even if the very next does not.

    They are forecast hopefully: the number of sub-patterns in a node grows by less and less from level to level.
    """
    counts, terms = _sizes(levels, cuts)
    nodes, slopes = cuts[len(levels)].rows.shape
    growth = 2 * counts[-1] / counts[-2] if len(counts) > 1 else 1
    for _ in range(min(_MOST_LEVELS_FUSED, (nodes - 1).bit_length())):
        growth, nodes = max(growth * _SLOWING, 1), -(-nodes // 2)
        counts.append(min(int(counts[-1] * growth / 2), nodes * slopes))
        terms[len(counts)] = nodes * slopes
    return _cheapest_levels(counts, terms, keep)[-1] > len(levels)


def _cheapest_levels(counts: list[int], terms: dict[int, int], keep: float) -> list[int]:
    """The heights to store, from the columns (height 0) up.

    `counts` has the sub-patterns of each level, and `terms` the running totals' terms, if they start from a height.
    """

    def size(height: int) -> int:
        return 1 if height <= _NARROW_HEIGHT else 2

    def is_big(height: int) -> bool:
        return height in terms and counts[height - 1] > _BIG * terms[height]

    def making(low: int, high: int) -> float:
        loads = 2 ** (high - low) * size(low) * (_FAR if is_big(low) else 1)
        return counts[high - 1] * (loads + (_STORE + keep * is_big(high)) * size(high))

    def finishing(high: int) -> float:
        return (counts[high - 1] * keep * (not is_big(high)) + terms[high] * _FAR) * size(high)

    best = [(0.0, [0])]
    for high in range(1, len(counts) + 1):
        lows = range(max(high - _MOST_LEVELS_FUSED, 0), high)
        best.append(min((best[low][0] + making(low, high), [*best[low][1], high]) for low in lows))
    return min((best[high][0] + finishing(high), best[high][1]) for high in terms)[1]


def _fuse(levels: list[Level]) -> tuple[Ints, Ints]:
    """The sources and shifts that make the last of these levels from the one below the first."""
    sources, lifts, _ = levels[-1]
    shifts = np.array([np.zeros_like(lifts), lifts])
    for level in reversed(levels[:-1]):
        # A last entry, at index -1, makes the parts of nothing be nothing.
        lifted = shifts + np.append(level.lifts, 0).take(sources)
        shifts = np.stack([shifts, lifted], axis=1).reshape(-1, len(lifts))
        parts = np.append(level.parts, [[-1], [-1]], axis=1)
        sources = parts.take(sources, axis=1).swapaxes(0, 1).reshape(-1, len(lifts))
    return sources, shifts


def _running_totals(cut: Cut, first_row: int, first_total: int) -> list[Sums]:
    """Add up each slope's nodes. The cut's rows are numbered from `first_row`, and ours from `first_total`."""
    nodes, count = cut.rows.shape
    most = int(np.clip(_LIVE_ROWS * count * nodes / (first_total - first_row), _LEAST_TERMS, _MOST_TERMS))
    steps = -(-nodes // most)
    groups = []
    for step in range(steps):
        first, end = nodes * step // steps, nodes * (step + 1) // steps
        sources, shifts = [cut.rows[first:end] + first_row], [cut.starts[first:end]]
        if step:
            sources.insert(0, first_total + (step - 1) * count + np.arange(count)[None])
            shifts.insert(0, np.zeros((1, count), np.int32))
        groups.append(Sums(sources, shifts, np.full(count, (cut.ends[end - 1] + 1) * _TICKS - 1)))
    return groups


def _plan_classes(root: Classes, slopes: Ints) -> Plan:
    """KHM's own schedule of additions: one instruction for each class of each node."""
    width = len(root.into)
    counts, sources, shifts, outputs = [np.zeros(1, np.intp)], [], [], []
    waiting, made = [(root, 0)], 0  # nodes, with the first row of the parent's classes
    while waiting:
        node, parent = waiting.pop()
        members = np.argsort(node.into, kind="stable")
        counts.append(np.bincount(node.into))
        sources.append((parent + members).astype(np.int32))
        shifts.append(node.shifts[members])
        waiting += [(child, width + made) for child in reversed(node.children)]
        if not node.children:
            outputs.append(made)
        made += node.size
    firsts = np.cumsum(np.concatenate(counts))
    terms = np.concatenate(sources), np.concatenate(shifts)
    return from_arrays(width, firsts, *terms, np.arange(made), np.array(outputs), centring_skews(slopes))

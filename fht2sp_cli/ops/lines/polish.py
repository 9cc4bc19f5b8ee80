"""The last fit of each line: on finer pixels than it was found on, and clear of every other line."""

import math
from collections.abc import Sequence

import numpy as np

from fht2sp_cli.ops.lines import fit
from fht2sp_cli.ops.lines.pyramid import Pyramid
from fht2sp_cli.ops.lines.segments import Explained, Segment
from fht2sp_cli.ops.lines.strips import Strip, positions

_WIDTH = 3  # the least pixels across a thick line, on the level where it is fitted
_MOST_ROWS = 1500
_FEWEST = 0.3  # the share of its rows that a fit needs
_MOST_STEPS = 4
_SETTLED = 0.03  # pixels of that level


def polish(segment: Segment, others: Sequence[Segment], pyramid: Pyramid) -> Segment:
    level = pyramid.finest_within(segment.width / _WIDTH)
    blur = max(0.4 * segment.width / level.factor, 1)
    along = positions(segment.start, segment.stop, max(level.factor, segment.length / _MOST_ROWS))
    radius, explained = math.ceil(2.5 * blur) + 1, Explained(others)
    free = explained.free(segment, along, margin=radius * level.factor)
    if free.mean() < _FEWEST:
        free = explained.free(segment, along, margin=segment.width / 2)
    if free.mean() < _FEWEST:
        return segment
    polished = segment
    for _ in range(_MOST_STEPS):
        strip = Strip.beside(level, polished, along, radius)
        rows = free & strip.whole if np.mean(free & strip.whole) >= _FEWEST else free
        if (moved := fit.step(polished, strip[rows], level.factor, blur)) is None:
            return segment
        polished, distance = moved
        if distance < _SETTLED:
            break
    return polished if polished.lies_on(segment) else segment

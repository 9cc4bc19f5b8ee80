"""How far an algorithm's patterns stray from the true lines, measured over every slope and column.

The table of patterns passes by a few slopes at a time, so memory grows with the width, not with its square.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fht2sp_cli.patterns.base import Patterns
from fht2sp_cli.patterns.integers import Ints
from fht2sp_cli.patterns.method import Method

COLUMNS = (
    *("n", "algorithm", "lambda", "sp_w", "sp_h", "sp_n"),
    *("max_error", "mean_error", "bound", "worst_t", "worst_x"),
)


class Error(NamedTuple):
    """The largest and the mean of |p_t(x) - t·x/(w-1)| in pixels, and where the largest first occurs."""

    max_error: float
    mean_error: float
    worst_t: int
    worst_x: int


def deviations(patterns: Patterns) -> Iterator[tuple[Ints, Ints]]:
    """Yield some slopes, and |p_t(x) - t·x/(w-1)| for them as [slope, column], in exact units of 1/(w-1)."""
    # Products may wrap around in 32 bits, but their small difference still comes out right.
    columns = np.arange(patterns.width, dtype=np.int32)
    for slopes, heights in patterns.table():
        scaled = heights.astype(np.int32, copy=False) * np.int32(patterns.width - 1)
        scaled -= slopes.astype(np.int32)[:, None] * columns
        yield slopes, np.abs(scaled, out=scaled)


@functools.lru_cache(maxsize=256)
def measure(patterns: Patterns) -> Error:
    largest, total, worst = 0, 0, (0, 0)
    for slopes, scaled in deviations(patterns):
        total += int(scaled.sum(dtype=np.int64))
        if (candidate := int(scaled.max())) > largest:
            row, column = divmod(int(scaled.argmax()), patterns.width)
            largest, worst = candidate, (int(slopes[row]), column)
    unit = max(patterns.width - 1, 1)
    return Error(largest / unit, total / unit / patterns.width**2, *worst)


def stays_within(patterns: Patterns, limit: float) -> bool:
    """Whether the error is at most `limit`. This stops at the first slopes that break it."""
    if (bound := patterns.bound()) is not None and bound <= limit:
        return True
    unit = max(patterns.width - 1, 1)
    return all(int(scaled.max()) / unit <= limit for _, scaled in deviations(patterns))


def by_slope(patterns: Patterns) -> NDArray[np.float64]:
    """The largest error of each slope's pattern, in pixels."""
    return np.concatenate([scaled.max(axis=1) for _, scaled in deviations(patterns)]) / max(patterns.width - 1, 1)


def error_row(method: Method, width: int) -> dict[str, Any]:
    """A row of the error table, with `COLUMNS`."""
    return {"n": width, **method.columns(width), **measure(method.patterns(width))._asdict()}

"""FHT2DS: FHT2DT's recursion, with the columns cut in halves."""

import functools

import numpy as np

from fht2sp_cli.patterns.base import Patterns
from fht2sp_cli.patterns.fht2dt import part_rise
from fht2sp_cli.patterns.integers import Ints

_LARGEST_TABLE = 256


class Fht2ds(Patterns):
    def heights(self, slopes: Ints) -> Ints:
        return _joined(self.width, slopes)


def _joined(width: int, rises: Ints) -> Ints:
    if width == 1:
        return np.zeros((len(rises), 1), np.int32)
    left, right = width // 2, width - width // 2
    left_rises, right_rises = part_rise(rises, left, width), part_rise(rises, right, width)
    lifts = (rises - right_rises).astype(np.int32)[:, None]
    return np.hstack([_part(left, left_rises), _part(right, right_rises) + lifts])


def _part(width: int, rises: Ints) -> Ints:
    return _table(width)[rises] if width <= _LARGEST_TABLE else _joined(width, rises)


@functools.lru_cache(maxsize=32)
def _table(width: int) -> Ints:
    return _joined(width, np.arange(width))

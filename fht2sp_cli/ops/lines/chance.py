"""How much evidence a stretch of line needs, so that chance does not explain it.

The limit is Chernoff's bound for the evidence's own histogram, so it holds for any kind of noise, however
skewed or sparse. Neighbouring pixels are not independent, and so a stretch counts as fewer than it has.
"""

import math
from dataclasses import dataclass

import numpy as np

from fht2sp_cli.ops.lines.evidence import UNIT
from fht2sp_cli.resources.workspace import Array

_RUN = 8  # pixels, over which correlation is measured
_SAMPLE_SIDE = 192
_TILTS = np.geomspace(0.01, 8, 48)
_GROWTHS = np.exp(np.outer(_TILTS, np.arange(-128, 129) / UNIT))  # for each value of the evidence
_MEANS = np.linspace(0, 5, 101)
_MARGIN = 7.0  # a logarithm: for the many stretches through each pixel, and for long odds against a false line
_SHORTEST, _SHORTEST_THICK = 12, 16  # pixels of the level
_SHORTEST_SHARE = 0.04  # of the longer side, in a picture without texture


@dataclass(frozen=True)
class Chance:
    """The test of one level's evidence."""

    lengths: Array  # of the stretches that are tried
    needed: Array  # the sum that each must reach
    spread: float  # the standard deviation of a long sum, over the root of its length

    @classmethod
    def of(cls, evidence: Array, sign: int, thick: bool, texture: float) -> "Chance":
        """For evidence whose lines run along the rows and have this sign. Thick lines must be longer."""
        rows, columns = evidence.shape
        runs = _runs(evidence) * (sign / UNIT)
        variance = max(float(np.mean(runs[0] ** 2)), 1e-6)
        long_variance = min(float(np.mean(run.sum(0) ** 2)) / len(run) for run in runs)
        shortest = max(_SHORTEST_THICK if thick else _SHORTEST, _SHORTEST_SHARE * texture * max(rows, columns))
        shortest = min(shortest, columns) if not thick and columns >= rows / 4 else shortest
        count = math.ceil(math.log(max(columns / shortest, 1), 1.3)) + (shortest <= columns)
        lengths = np.unique(np.geomspace(columns, shortest, count).round().astype(int))
        correlation = max(long_variance / variance, 1) if min(rows, columns) > 4 * _RUN else 1
        surprise = (math.log(evidence.size * 4**thick) + np.log(lengths) / 2 + _MARGIN) * correlation
        needed = lengths * np.interp(surprise / lengths, _rates(runs[0], variance), _MEANS, right=np.inf)
        return cls(lengths, needed * UNIT, math.sqrt(max(long_variance, 0.5)) * UNIT)

    def best(self, totals: Array) -> tuple[Array, Array, Array, Array]:
        """Of the running sums of evidence in each column, the stretch that most exceeds what it needs.

        Gives the columns that have one, and its start, its length and the sum that it needs.
        """
        merits = np.ones(totals.shape[1])
        starts, choices = np.full((2, totals.shape[1]), -1)
        for choice, count in enumerate(self.lengths.tolist()):
            step = max(count // 8, 1)
            sums = totals[count::step] - totals[:-count:step]
            ratios = sums.max(0) / self.needed[choice]
            better = np.flatnonzero(ratios > merits)
            merits[better], starts[better], choices[better] = ratios[better], sums[:, better].argmax(0) * step, choice
        kept = np.flatnonzero(choices >= 0)
        return kept, starts[kept], self.lengths[choices[kept]], self.needed[choices[kept]]


def _runs(evidence: Array) -> Array:
    """Short runs of pixels in three directions, as [direction, step, run]. Real lines lie along one at most."""
    rows, columns = evidence.shape
    length = min(_RUN, columns)
    row = np.linspace(0, rows - 1, min(rows, _SAMPLE_SIDE)).round().astype(int)[:, None]
    column = np.linspace(0, columns - length, min(columns // length, _SAMPLE_SIDE // _RUN)).astype(int)
    step = np.arange(length)[:, None, None]
    return np.stack([evidence[(row + rise * step) % rows, column + step].reshape(length, -1) for rise in (0, 1, -1)])


def _rates(sample: Array, variance: float) -> Array:
    """Minus the logarithm of the chance of each of `_MEANS`, for one pixel of a stretch.

    A blank part of the picture must not make its noisy part look unlikely, so no rate exceeds a Gaussian's.
    """
    counts = np.bincount((sample.ravel() * UNIT).round().astype(int) + 128, minlength=257)
    cumulants = np.log(_GROWTHS @ counts / counts.sum())
    rates = (np.outer(_MEANS, _TILTS) - cumulants).max(1).clip(0)
    return np.minimum(rates, _MEANS**2 / (2 * max(variance, 1)))

"""Run several algorithms on one image: how far each result is from the exact transform, and how long it takes."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fht2sp_cli import geometry, hough
from fht2sp_cli.engine import cache
from fht2sp_cli.engine.runner import Array
from fht2sp_cli.patterns.method import Choice, Method
from fht2sp_cli.resources.context import Context
from fht2sp_cli.settings import Settings

COLUMNS = (
    *("algorithm", "lambda", "sp_w", "sp_h", "sp_n"),
    *("max_difference", "rms_difference", "seconds", "cached_seconds"),
)
EXACT = Method("asd2")
PAPERS_METHODS = (Method("fht2dt"), Method(lam=1), Method(lam=0.5), EXACT, Method("khm"))
_CELLS_AT_A_TIME = 1 << 18


class Run(NamedTuple):
    """A method, its stored Hough image, and its row of the table."""

    method: Method
    sums: Array
    row: dict[str, Any]


class Comparison:
    """An image and its `exact` transform, in the geometry of `settings`. All runs together advance by 1."""

    def __init__(self, image: Array, choices: Sequence[Choice], settings: Settings, context: Context) -> None:
        self.image = image
        self._settings = settings
        self._width = geometry.oriented_shape(image.shape, settings.quadrant)[0]
        self.methods = [choice.at(self._width) for choice in choices]
        for method in self.methods:
            method.patterns(self._width)  # a width that it cannot take is refused before any work
        hough.check_finite_sums([image], self._width, settings)
        self._context = context.part(1 / (2 * len(choices) + 1))
        self.exact = self.transform(EXACT)  # also the warm-up, so that no timed run pays for loading code

    def transform(self, method: Method) -> Array:
        return next(hough.transform(self.image, replace(self._settings, choice=method), self._context))

    def run(self, method: Method) -> Run:
        """Transform twice: `seconds` includes planning, and `cached_seconds` finds the plan made."""
        cache.trim(0)
        seconds = self._timed(method)[1]
        sums, cached_seconds = self._timed(method)
        largest, rms = difference(sums.T, self.exact.T)
        measured = {"max_difference": largest, "rms_difference": rms}
        times = {"seconds": seconds, "cached_seconds": cached_seconds}
        return Run(method, sums, {**method.describe(self._width), **measured, **times})

    def _timed(self, method: Method) -> tuple[Array, float]:
        began = time.perf_counter()
        sums = self.transform(method)
        return sums, round(time.perf_counter() - began, 6)


def difference(first: Array, second: Array) -> tuple[float, float]:
    """The largest difference, exact for integers, and the root mean square. NaN if float sums overflowed."""
    largest, rms = 0, 0.0
    for gaps in _gaps(first, second):
        peak = gaps.max().item()
        if not math.isfinite(peak):
            return math.nan, math.nan
        largest = max(peak, largest)
        if peak:  # scaled, so that no square overflows
            rms = math.hypot(rms, peak * math.sqrt(np.square(gaps / peak).sum() / first.size))
    return largest, rms


def _gaps(first: Array, second: Array) -> Iterator[Array]:
    """|first - second|, a few rows at a time."""
    step = max(_CELLS_AT_A_TIME // first.shape[1], 1)
    for top in range(0, len(first), step):
        yield distance(first[top : top + step], second[top : top + step])


def distance(first: Array, second: Array) -> Array:
    """|first - second| in a type that holds it."""
    if first.dtype.kind == "f":
        with np.errstate(invalid="ignore", over="ignore"):
            return np.abs(np.subtract(first, second, dtype=np.float64))
    return (np.maximum(first, second) - np.minimum(first, second)).view(f"u{first.dtype.itemsize}")

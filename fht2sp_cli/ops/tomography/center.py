"""Where the axis of rotation falls on the detector.

Seen from the other side, a projection is its own mirror image about the axis. So about the true axis, the even part
of the projections repeats every half turn and the odd part changes its sign: they hold only even and only odd
harmonics of the angle. And a wave of frequency ω, from an object of radius R, holds none much above ωR (Rattey and
Lindgren, 1981). The axis is the place about which those harmonics explain the most. This is the idea of Vo and others
(2014), as a least-squares fit, which needs no even spacing.
"""

import math

import numpy as np

from fht2sp_cli.errors import Argument, DataError
from fht2sp_cli.ops.arrays import peak
from fht2sp_cli.ops.ramp import fast_length
from fht2sp_cli.ops.tomography.angles import missing_wedge
from fht2sp_cli.resources.workspace import Array, Context, bands

_HIGHEST = 160  # harmonic. More cost time, and add little
_FEWEST = 12  # angles or detectors
_PAIRS = 16  # of opposite projections, for the first guess
_STEPS = 64  # places tried for each detector
_ROUNDS = 12  # at most


def find_center(projections: Array, angles: Array, context: Context) -> float | None:
    """The detector position of the axis, to 0.01, or None if the projections are blank."""
    count, detectors = projections.shape
    directions = len(np.unique(np.round(angles % 360, 6) % 360))
    if directions < _FEWEST or missing_wedge(angles):
        cause = f"these leave out {missing_wedge(angles):g}°" if directions >= _FEWEST else f"there are {directions}"
        raise DataError(
            f"finding the axis takes at least {_FEWEST} angles over a whole half turn, but {cause}; give ",
            Argument("center"),
            " a number",
        )
    if detectors < _FEWEST or not (scale := peak(projections)):
        return None
    highest = min(_HIGHEST, directions * 3 // 4)
    context.workspace.require(count * (highest + 1) * 40 + detectors * (highest + 1) * 96, "finding the axis")
    orders, basis = _harmonics(np.radians(angles), highest)
    fitted = np.zeros((len(orders), detectors))
    for band in bands(count, detectors):
        fitted += basis[band].T @ (projections[band] / scale)
    slopes = np.diff(fitted)  # in which an even background, and a cut at the detector's end, leave no trace
    if peak(slopes) < 1e-9:
        return None
    center, doubt = _by_opposites(projections, angles, scale)
    near = max(center - doubt, 0.5), min(center + doubt, detectors - 1.5)
    for _ in range(_ROUNDS):
        before, center = center, _best(slopes * _window(detectors, center), orders, near)
        if abs(center - before) < 0.005:
            break
    return round(center, 2)


def _by_opposites(projections: Array, angles: Array, scale: float) -> tuple[float, float]:
    """A first guess, and how far off it may be: where the most nearly opposite projections mirror each other best."""
    order, detectors = np.argsort(angles % 360), projections.shape[1]
    others = order[np.searchsorted((angles % 360)[order], (angles + 180) % 360) % len(order)]
    gaps = (angles[others] - angles - 180) % 360
    length, ones = fast_length(2 * detectors), np.ones(detectors)
    misfit, spread = np.zeros((2, 2 * detectors - 1))

    def overlapping(first: Array, second: Array) -> Array:
        """At 2c, the sum of first[c + x] · second[c - x]."""
        return np.fft.irfft(np.fft.rfft(first, length) * np.fft.rfft(second, length), length)[: 2 * detectors - 1]

    (closest,) = np.nonzero(gaps <= gaps.min() + 0.5)
    for index in closest[:: -(-len(closest) // _PAIRS)]:
        one, other = (projections[each] / np.float64(scale) for each in (index, others[index]))
        squares = overlapping(one**2 + other**2, ones)
        misfit += squares - 2 * overlapping(one, other)
        spread += squares - overlapping(one + other, ones) ** 2 / (2 * overlapping(ones, ones))
    floor = spread.max() / 100 + 1e-12  # an empty overlap matches nothing
    margin = detectors // 4  # near an end, any stripe is its own mirror image
    best = margin + np.argmin(((misfit + floor) / (spread + floor))[margin:-margin])
    return float(best) / 2, 2 + detectors / 2 * math.radians(gaps.min() + 0.5)


def _harmonics(radians: Array, highest: int) -> tuple[Array, Array]:
    """The order of each column, and columns that are orthonormal among the even orders and among the odd ones."""
    orders, columns = [], []
    for parity in (0, 1):
        rising = np.repeat(np.arange(parity, highest + 1, 2), 2)[1 - parity :]
        waves = np.cos(np.outer(radians, rising) - np.pi / 2 * (np.arange(len(rising)) % 2))
        basis, triangle = np.linalg.qr(waves)
        new = np.logical_and.accumulate(abs(triangle.diagonal()) > 1e-9)  # repeated angles tell no more
        orders.append(rising[: new.sum()])
        columns.append(basis[:, : new.sum()])
    return np.concatenate(orders), np.hstack(columns)


def _window(detectors: int, center: float) -> Array:
    """1 between the detectors whose mirror images are on the detector too, falling softly to 0 at the ends."""
    reach = max(min(center, detectors - 1 - center), 1)
    inside = (reach - abs(np.arange(detectors - 1) + 0.5 - center)) / (reach / 8)
    return np.sin(np.pi / 2 * inside.clip(0, 1)) ** 2


def _best(slopes: Array, orders: Array, near: tuple[float, float]) -> float:
    detectors = slopes.shape[1] + 1
    length = fast_length(2 * detectors)
    reach = 2 * np.pi * np.fft.rfftfreq(length) * detectors / 2
    allowed = orders[:, None] <= reach + 2.5 * np.cbrt(reach) + 1  # the tail of a Bessel function
    squares = np.fft.rfft(slopes, length) ** 2 * np.where(orders % 2, 1, -1)[:, None]
    fit = np.fft.irfft((squares * allowed).sum(axis=0) * ~allowed.all(axis=0), length * _STEPS // 2)
    first, last = (round((end - 0.5) * _STEPS) for end in near)
    return (first + float(np.argmax(fit[first : last + 1]))) / _STEPS + 0.5

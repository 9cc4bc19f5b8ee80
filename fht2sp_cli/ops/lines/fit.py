"""Moving a segment onto the ridge in its strip, to a small fraction of a pixel."""

import functools
from typing import NamedTuple

import numpy as np

from fht2sp_cli.ops.lines.segments import Segment
from fht2sp_cli.ops.lines.strips import Strip, quantile, smoothed
from fht2sp_cli.resources.workspace import Array


class Pull(NamedTuple):
    """For each row of a strip: where it is, from -1 to 1, its weight, and that times the ridge's offset there."""

    where: Array
    weight: Array
    moment: Array

    def polynomial(self, degree: int) -> tuple[Array, Array]:
        """The coefficients of the ridge's offset, lowest power first, and their standard errors."""
        powers = self.where[:, None] ** np.arange(degree + 1)
        inverse = np.linalg.inv((powers.T * self.weight) @ powers + 1e-9 * self.weight.sum() * np.eye(degree + 1))
        coefficients = inverse @ (powers.T @ self.moment)
        misfit = self.moment - self.weight * (powers @ coefficients)
        return coefficients, np.sqrt(((powers @ inverse) ** 2).T @ misfit**2)


def pull(segment: Segment, strip: Strip, blur: float) -> Pull | None:
    """Newton's step to the top of the strip, blurred across by a Gaussian. None if there is no ridge to climb."""
    if len(strip.along) < 4 or segment.length <= 0:
        return None
    slope, curvature = _kernels(strip.values.shape[1] // 2, round(blur, 1))
    moment, weight = strip.values @ slope, strip.values @ curvature
    size = smoothed(np.hypot(moment, weight), 5)
    typical = quantile(size, 0.6) or size.max()
    if weight.sum() <= 0:
        return None
    damping = typical / np.maximum(size, typical)  # whatever crosses the line must not outweigh it
    weight *= damping
    if weight.sum() <= 0:
        return None
    weight = np.maximum(smoothed(weight, 15), weight.mean() / 4)
    return Pull((strip.along - segment.start) / segment.length * 2 - 1, weight, moment * damping)


def step(segment: Segment, strip: Strip, factor: int, blur: float) -> tuple[Segment, float] | None:
    """The segment moved towards the ridge, and how far, in pixels of the strip's level."""
    if (rows := pull(segment, strip, blur)) is None:
        return None
    (middle, tilt), _ = rows.polynomial(1)
    distance = float(abs(middle) + abs(tilt))
    scale = factor * blur / max(distance, blur)
    return segment.moved(float(middle - tilt) * scale, float(middle + tilt) * scale), distance


@functools.lru_cache(maxsize=64)
def _kernels(radius: int, blur: float) -> tuple[Array, Array]:
    """A Gaussian's first derivative and minus its second, both blind to the line through the strip's flanks."""
    offsets = np.arange(-radius, radius + 1.0)
    bell = np.exp(-0.5 * (offsets / blur) ** 2)
    slope, curvature = offsets * bell, (1 - (offsets / blur) ** 2) * bell
    flanks = np.abs(offsets) >= min(2.4 * blur, radius)
    slope -= flanks * offsets * (slope @ offsets) / (flanks @ offsets**2)
    curvature -= flanks * curvature.sum() / flanks.sum()
    return slope, curvature

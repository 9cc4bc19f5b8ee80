"""How noisy a picture is, and how faint a line it can hold."""

import math
from typing import NamedTuple

import numpy as np

from fht2sp_cli.engine.runner import Array
from fht2sp_cli.lines.pyramid import Pyramid

_PATCH = 16  # pixels a side
_PATCHES = 16  # along each axis, at most
_LEAST_SIGMA = 1 / 255 / math.sqrt(12)  # of the range: what rounding to 8 bits would leave
_PRECISION = 1e-5  # of the levels' values, with a wide margin
_FEW_VALUES = 4


class Noise(NamedTuple):
    """On the scale of the pyramid's levels."""

    sigma: float  # the standard deviation in one pixel of the picture
    faintest: float  # a contrast that rounding alone could make


def measure(pyramid: Pyramid) -> Noise:
    """Measure on patches spread over the picture. The median patch is one that holds no line."""
    image = pyramid.picture.pixels
    rows, columns = map(_patch_indices, image.shape)
    patches = pyramid.scaled(image[rows[:, None, :, None], columns[None, :, None, :]])
    twists = np.diff(np.diff(patches, axis=2), axis=3) / 2  # these have the noise's variance, and no gradient
    sigma = math.sqrt(np.median(np.mean(twists**2, axis=(2, 3)))) if twists.size else 0
    faintest = max(1.25 * _rounding_step(patches, sigma), _PRECISION * float(np.quantile(patches, 0.99)), 1e-12)
    return Noise(sigma if sigma > 10 * faintest else max(sigma, _LEAST_SIGMA), faintest)


def _patch_indices(side: int) -> Array:
    size = min(_PATCH, side)
    return np.linspace(0, side - size, min(side // size, _PATCHES)).astype(int)[:, None] + np.arange(size)


def _rounding_step(patches: Array, sigma: float) -> float:
    """The step between grey values, if the picture is a smooth one that rounding has cut into terraces; else 0."""
    values = np.unique(patches)
    if len(values) <= _FEW_VALUES:
        return 0
    step = float(np.diff(values).min())
    bends = np.abs(np.concatenate([np.diff(patches, 2, axis).ravel() for axis in (2, 3)]))
    bends = bends[bends > step / 2]
    return step if sigma < step / 2 and (not bends.size or np.median(bends) < 2.5 * step) else 0

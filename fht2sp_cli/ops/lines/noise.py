"""How noisy a picture is, and how faint a line it can hold."""

import math
from typing import NamedTuple

import numpy as np

from fht2sp_cli.ops.lines.pyramid import PATCH, Pyramid, sample_patches
from fht2sp_cli.resources.workspace import Array

_FEWEST_PATCHES = 16
_SCREEN = 1024  # pixels
_LEAST_SIGMA = 1 / 255 / math.sqrt(12)  # of the range: what rounding to 8 bits would leave
_PRECISION = 1e-5  # of the levels' values, with a wide margin
_FEW_VALUES = 4
_BLOCK = 4  # texture, unlike white noise, survives averaging over this many pixels a side
_MOST_TEXTURE = 3.5


class Noise(NamedTuple):
    """On the scale of the pyramid's levels."""

    sigma: float  # the standard deviation in one pixel of the picture
    faintest: float  # a contrast that rounding alone could make
    texture: float  # 1 if most of the picture is blank or plain noise, and up to `_MOST_TEXTURE` for a photograph
    background: float | None  # the value of most of the picture, if it has one


def measure(pyramid: Pyramid) -> Noise:
    """Measure on patches spread over the picture. The median patch is one that holds no line."""
    patches = pyramid.scaled(sample_patches(pyramid.picture.pixels))
    sigma = _sigma(patches)
    faintest = max(1.25 * _rounding_step(patches, sigma), _PRECISION * float(np.quantile(patches, 0.99)), 1e-12)
    sigma = sigma if sigma > 10 * faintest else max(sigma, _LEAST_SIGMA)
    medians = np.median(patches, (2, 3))
    middle = float(np.median(medians))
    background = middle if np.median(np.abs(medians - middle)) <= sigma + faintest else None
    # The busiest quarter of a drawing is its lines, but half of a photograph may be sky.
    texture = _texture(pyramid, max(sigma, faintest), 0.75 if background is None else 0.5)
    return Noise(sigma, faintest, texture, background)


def _texture(pyramid: Pyramid, sigma: float, share: float) -> float:
    """The variance that survives averaging, over what white noise would leave, in the picture as a screen shows it."""
    level = next((level for level in pyramid.levels if max(level.pixels.shape) <= _SCREEN), pyramid.levels[-1])
    patches = sample_patches(level.pixels)
    if patches.shape[2:] != (PATCH, PATCH) or len(patches) * patches.shape[1] < _FEWEST_PATCHES:
        return 1
    blocks = patches.reshape(*patches.shape[:2], PATCH // _BLOCK, _BLOCK, -1, _BLOCK).mean((3, 5))
    return min(max(_sigma(blocks, share) * _BLOCK * level.factor / sigma, 1) ** 2, _MOST_TEXTURE)


def _sigma(patches: Array, share: float = 0.5) -> float:
    """A quantile of the patches' standard deviations, from differences that a gradient does not change."""
    twists = np.diff(np.diff(patches, axis=2), axis=3) / 2
    return math.sqrt(np.quantile(np.mean(twists**2, axis=(2, 3)), share)) if twists.size else 0


def _rounding_step(patches: Array, sigma: float) -> float:
    """The step between grey values, if the picture is a smooth one that rounding has cut into terraces; else 0."""
    values = np.unique(patches)
    if len(values) <= _FEW_VALUES:
        return 0
    step = float(np.diff(values).min())
    bends = np.abs(np.concatenate([np.diff(patches, 2, axis).ravel() for axis in (2, 3)]))
    bends = bends[bends > step / 2]
    return step if sigma < step / 2 and (not bends.size or np.median(bends) < 2.5 * step) else 0

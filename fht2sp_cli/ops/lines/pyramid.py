"""The picture at halving resolutions. A stroke of any thickness is a thin line on one of the levels."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fht2sp_cli.errors import DataError
from fht2sp_cli.resources.workspace import Array, Workspace

_MOST_PIXELS = 1 << 21  # of the finest level that is searched
_LONGEST_SIDE = 4096
_SHORTEST_SIDE = 24  # of a coarser level
_MOST_PATCHES = 16
_BAND_PIXELS = 1 << 17
PATCH = 16  # pixels a side
_FILL = 1e9  # no smaller value is taken for a marker
_CLEAR_GAP = 1e4
_HEADROOM = 100


@dataclass(frozen=True, eq=False)
class Level:
    """Means of `factor` × `factor` pixels. `gain` brings them to about 1 at most."""

    pixels: Array
    factor: int
    gain: float = 1

    def from_picture(self, position: Any) -> Any:
        return (position - (self.factor - 1) / 2) / self.factor

    def to_picture(self, position: Any) -> Any:
        return position * self.factor + (self.factor - 1) / 2


@dataclass(frozen=True)
class Pyramid:
    """The `picture` itself, and the `levels` to search, finest first, with values from 0 to 1."""

    picture: Level
    levels: list[Level]
    low: float  # the picture's darkest value and its brightest, times its gain
    high: float

    def scaled(self, values: Array) -> Array:
        """Values of the picture, on the scale of the levels."""
        return (values.astype(np.float64) * self.picture.gain - self.low) / (self.high - self.low or 1)

    def finest_within(self, factor: float) -> Level:
        """The coarsest level whose factor is at most this, or else the picture."""
        return next((level for level in reversed(self.levels) if level.factor <= factor), self.picture)


def bands(rows: int, row_pixels: int, multiple: int = 1) -> Iterator[slice]:
    """Cut rows into bands that stay in cache and need little memory."""
    step = max(_BAND_PIXELS // (row_pixels * multiple), 1) * multiple
    return (slice(first, min(first + step, rows)) for first in range(0, rows, step))


def patch_starts(side: int, size: int) -> Array:
    """Where a few patches begin that are spread evenly along a side. A short side has one, and that is cut."""
    return np.linspace(0, max(side - size, 0), min(max(side // size, 1), _MOST_PATCHES)).astype(int)


def sample_patches(image: Array) -> Array:
    """Small squares from all over an image, as [row of patches, column of patches, row, column]."""
    rows, columns = (patch_starts(side, PATCH)[:, None] + np.arange(min(PATCH, side)) for side in image.shape)
    return image[rows[:, None, :, None], columns[None, :, None, :]]


def build(image: Array, workspace: Workspace) -> Pyramid:
    low, high = float(image.min()), float(image.max())
    if not (math.isfinite(low) and math.isfinite(high)):
        raise DataError("the image has NaN or infinite pixels; replace them first, as with numpy.nan_to_num")
    if max(-low, high) > _FILL and (limits := _limits_without_fill(image, max(-low, high))):
        low, high = max(low, limits[0]), min(high, limits[1])
        image = np.clip(image, low, high, out=workspace.array(image.shape, np.float64, "the clipped image"))
    gain = 1 / max(-low, high, 1e-300)
    pyramid = Pyramid(Level(image, 1, gain), [], low * gain, high * gain)
    factor = 1
    while image.size > _MOST_PIXELS * factor**2 or max(image.shape) > _LONGEST_SIDE * factor:
        factor *= 2
    pixels = _reduced(image, factor, pyramid.scaled, workspace)
    pyramid.levels.append(Level(pixels, factor))
    while min(pixels.shape) >= 2 * _SHORTEST_SIDE:
        pixels, factor = _reduced(pixels, 2, np.asarray, workspace), 2 * factor
        pyramid.levels.append(Level(pixels, factor))
    return pyramid


def _limits_without_fill(image: Array, extreme: float) -> tuple[float, float] | None:
    """Wide limits around the real values, if the extreme ones are far beyond them, as no-data markers are.

    On the scale of such a marker, everything else would be lost in rounding.
    """
    sizes = np.abs(sample_patches(image).astype(np.float64))
    largest = float(sizes.max(where=sizes < extreme / _CLEAR_GAP, initial=0))
    return (-_HEADROOM * largest, _HEADROOM * largest) if 0 < largest < extreme / _CLEAR_GAP**2 else None


def _reduced(image: Array, factor: int, convert: Callable[[Array], Array], workspace: Workspace) -> Array:
    rows, columns = (-(-side // factor) for side in image.shape)
    reduced = workspace.array((rows, columns), np.float32, "the reduced image")
    for band in bands(rows, columns * factor**2):
        top = max(min(band.start * factor, len(image) - factor), 0)
        reduced[band] = _row_means(_row_means(convert(image[top : band.stop * factor]), factor).T, factor).T
    return reduced


def _row_means(values: Array, count: int) -> Array:
    """The means of `count` rows at a time. A short last group borrows rows, so that it is no noisier."""
    if count == 1:
        return values
    whole = len(values) // count * count
    means = sum((values[first:whole:count] for first in range(1, count)), values[:whole:count]) / count
    return means if whole == len(values) else np.concatenate([means, values[-count:].mean(0, keepdims=True)])

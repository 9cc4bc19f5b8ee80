"""The picture as the search sees it: floats on a known scale, NaN where it is masked, and its noise."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fht2sp_cli.errors import DataError
from fht2sp_cli.ops.lines import constants
from fht2sp_cli.resources.workspace import Array, Context, bands

_SAMPLE, _PATCH = 1 << 14, 8  # pixels that a statistic is taken from, in patches of this side
_MEDIAN_SIZE = 0.6745  # of a standard Gaussian
_TALLEST_TERRACE, _FEWEST_TERRACES = 8, 4  # in grey values, and from black to white; other jumps are drawn
_FAR = 1e4  # times the usual range: beyond it lie only markers for missing data, which would swamp the arithmetic


class Scale(NamedTuple):
    """The picture at 1/`factor` of its size. `rounding` is a contrast that the steps between grey values can make."""

    pixels: Array
    factor: int
    rounding: float

    def to_picture(self, points: Array) -> Array:
        return (points + 0.5) * self.factor - 0.5

    def from_picture(self, points: Array) -> Array:
        return (points + 0.5) / self.factor - 0.5

    @property
    def least_surprise(self) -> float:
        return constants.SURPRISE + math.log(self.pixels.size)

    def band(self, rows: slice, margin: int) -> Array:
        """Some rows, with a margin all round. Beyond the border, the picture's slope is continued."""
        top, bottom = max(rows.start - margin, 0), min(rows.stop + margin, len(self.pixels))
        missing = top - rows.start + margin, rows.stop + margin - bottom
        return np.pad(self.pixels[top:bottom], (missing, (margin, margin)), "reflect", reflect_type="odd")

    def sample(self, measure: Callable[[Array], Array], margin: int) -> Array:
        """The known values of a filter, which trims `margin` all round, on patches spread over the picture."""
        sides = [min(side, _PATCH + 2 * margin) for side in self.pixels.shape]
        if min(sides) <= 2 * margin:
            values = measure(self.band(slice(0, len(self.pixels)), margin)[..., None])
        else:
            count = _SAMPLE // _PATCH**2
            spread = (np.arange(count) + 0.5) / count, np.arange(count) * 0.618034 % 1  # evenly, but on no grid
            corners = (
                share * (size - side + 1) for share, size, side in zip(spread, self.pixels.shape, sides, strict=True)
            )
            top, left = (corner.astype(np.intp) for corner in corners)
            values = measure(self.pixels[top + np.arange(sides[0])[:, None, None], left + np.arange(sides[1])[:, None]])
        return values[np.isfinite(values)]

    def halved(self, context: Context) -> "Scale":
        height, width = (side // 2 for side in self.pixels.shape)
        half = context.workspace.array((height, width), np.float32, "the halved picture", cleared=False)
        for band in bands(height, 4 * width):
            pairs = self.pixels[2 * band.start : 2 * band.stop, : 2 * width]
            pairs = pairs[::2] + pairs[1::2]
            half[band] = (pairs[:, ::2] + pairs[:, 1::2]) / 4
        return Scale(half, 2 * self.factor, self.rounding)


def prepare(image: Array, mask: Array | None, context: Context) -> tuple[Scale, float] | None:
    """The full-size scale, and the standard deviation of its noise. None if the picture is all one value."""
    extremes = [(part.min(), part.max()) for part in _known(image, mask) if part.size]
    if not np.isfinite(extremes).all():
        raise DataError("lines cannot be found among NaN or infinite pixels; replace them, or hide them with a mask")
    if not extremes or np.min(extremes) == np.max(extremes):
        return None
    # Halves, whose differences cannot overflow.
    some = np.sort(
        np.concatenate([part[:: -(-image.size // _SAMPLE) | 1] for part in _known(image, mask)]) / np.float64(2)
    )
    low, middle, high = some[[len(some) // 100, len(some) // 2, -1 - len(some) // 100]]
    whole = float(np.max(extremes)) / 2 - float(np.min(extremes)) / 2
    unit = high - low or whole
    pixels = context.workspace.array(image.shape, np.float32, "the picture", cleared=False)
    exact = np.float32 if image.dtype.itemsize <= 2 else np.float64
    with np.errstate(over="ignore", invalid="ignore"):
        for band in bands(*image.shape):
            values = (image[band] * exact(0.5) - exact(middle)) / exact(unit)
            pixels[band] = (
                values.clip(-_FAR, _FAR) if mask is None else np.where(mask[band], values.clip(-_FAR, _FAR), np.nan)
            )

    gaps = np.diff(np.unique(some))
    step = 0.0  # between grey values, unless it is a drawing with just a few
    if len(gaps) > 3 and (image.dtype.kind != "f" or len(gaps) > 15):
        step = (
            float(
                gaps.min() if image.dtype.kind == "f" else np.gcd.reduce((2 * gaps.clip(0, 2**52)).astype(np.int64)) / 2
            )
            / unit
        )
    twists = Scale(pixels, 1, 0).sample(lambda patches: np.diff(np.diff(patches, axis=0), axis=1) / 2, 1)
    sigma = robust_sigma(twists)
    if sigma < 1e-5:  # no noise at all: take it as rounded to 8 bits
        jumps = np.abs(
            Scale(pixels, 1, 0).sample(lambda patches: patches[1:, 1:] - [patches[:-1, 1:], patches[1:, :-1]], 1)
        )
        terrace = float(np.median(jumps[jumps > 0])) if jumps.any() else 0  # such as a JPEG's blocks leave
        whole = min(whole / unit, _FAR)
        step = max(terrace if terrace < min(_TALLEST_TERRACE * step, whole / _FEWEST_TERRACES) else 0, whole / 255)
    return Scale(pixels, 1, step if sigma < step else 0), max(sigma, step / math.sqrt(12))


def _known(image: Array, mask: Array | None) -> Iterator[Array]:
    for band in bands(*image.shape, most=1 << 18):
        yield image[band].ravel() if mask is None else image[band][mask[band]]


def robust_sigma(values: Array) -> float:
    """The standard deviation of values around zero, from their median, so that outliers do not count."""
    return float(np.partition(np.abs(values), len(values) // 2)[len(values) // 2]) / _MEDIAN_SIZE if len(values) else 0


def smoothed(pixels: Array, weights: Sequence[float]) -> Array:
    """Filtered both ways with symmetric `weights`, given from the middle out, and trimmed to where they fit."""
    reach = len(weights) - 1
    for _ in range(2):
        length = len(pixels) - 2 * reach
        total = pixels[reach : reach + length] * weights[0]
        for step, weight in enumerate(weights[1:], 1):
            total += (pixels[reach - step :][:length] + pixels[reach + step :][:length]) * weight
        pixels = total.swapaxes(0, 1)
    return pixels

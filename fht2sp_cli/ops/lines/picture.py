"""The picture as the search sees it: floats on a known scale, NaN where it is masked, and its noise."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fht2sp_cli.errors import DataError
from fht2sp_cli.ops.arrays import as_numbers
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
    span: float = 0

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
        half = _reduced(self.pixels.__getitem__, self.pixels.shape, 2, context)
        return self._replace(pixels=half, factor=2 * self.factor)


def as_mask(mask: Any, shape: tuple[int, ...], context: Context) -> Array:
    """Check a mask, and make it boolean."""
    values = as_numbers(mask)
    if values.shape != shape:
        sizes = (" × ".join(f"{side:,}" for side in each[::-1]) for each in (values.shape, shape))
        raise DataError("the mask is {} pixels, but the picture is {}; make them the same size".format(*sizes))
    if values.dtype == bool:
        return values
    return np.not_equal(values, 0, out=context.workspace.array(shape, bool, "the mask", cleared=False))


def prepare(image: Array, mask: Array | None, context: Context, factor: int = 1) -> Scale | None:
    """The picture at 1/`factor` of its size. None if it is all one value, or too narrow for a line to have sides."""
    context.workspace.require(constants.WORKING_BYTES, "finding lines")
    # All values are halved, so that their differences cannot overflow.
    samples, extremes = [], []
    for band in bands(*image.shape, most=constants.BAND):
        part = image[band].ravel() if mask is None else image[band][mask[band]]
        if (part := part[np.isfinite(part)] if part.dtype.kind == "f" else part).size:
            samples.append(part[:: -(-image.size // _SAMPLE) | 1] / np.float64(2))
            extremes += [float(part.min()) / 2, float(part.max()) / 2]
    if min(image.shape) <= 2 or len(set(extremes)) < 2:
        return None
    some, whole = np.sort(np.concatenate(samples)), max(extremes) - min(extremes)
    low, middle, high = some[[len(some) // 100, len(some) // 2, -1 - len(some) // 100]]
    unit, exact = high - low or whole, np.float32 if image.dtype.itemsize <= 2 else np.float64

    def read(rows: slice) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            values = ((image[rows] * exact(0.5) - exact(middle)) / exact(unit)).clip(-_FAR, _FAR)
        if image.dtype.kind == "f":
            values[np.isinf(image[rows])] = np.nan
        return values if mask is None else np.where(mask[rows], values, np.nan)

    gaps = np.diff(some)
    gaps = gaps[gaps > 0]
    step = 0.0  # between grey values, unless it is a drawing with just a few
    if len(gaps) > 3 and (image.dtype.kind != "f" or len(gaps) > 15):
        step = (
            float(
                gaps.min() if image.dtype.kind == "f" else np.gcd.reduce((2 * gaps.clip(0, 2**52)).astype(np.int64)) / 2
            )
            / unit
        )
    return Scale(_reduced(read, image.shape, factor, context), factor, step, min(whole / unit, _FAR))


def _reduced(read: Callable[[slice], Array], shape: tuple[int, ...], factor: int, context: Context) -> Array:
    """The means of squares of `factor` pixels a side. One is unknown if most of its pixels are."""
    height, width = shape[0] // factor, shape[1] // factor
    pixels = context.workspace.array((height, width), np.float32, "the picture", cleared=False)

    def totals(values: Array) -> Array:
        rows = values.reshape(-1, factor, shape[1]).sum(axis=1, dtype=np.float32)
        return np.add.reduce([rows[:, first : width * factor : factor] for first in range(factor)])

    for band in bands(height, shape[1] * factor):
        values = read(slice(band.start * factor, band.stop * factor))
        pixels[band] = totals(values) / factor**2 if factor > 1 else values
        if factor > 1 and math.isnan(pixels[band].sum()):
            counts = totals(~np.isnan(values))
            pixels[band] = totals(np.nan_to_num(values)) / np.where(2 * counts >= factor**2, counts, np.nan)
    return pixels


def with_noise(scale: Scale) -> tuple[Scale, float]:
    pixels, _, step, whole = scale
    twists = Scale(pixels, 1, 0).sample(lambda patches: np.diff(np.diff(patches, axis=0), axis=1) / 2, 1)
    sigma = robust_sigma(twists)
    if sigma < 1e-5:  # no noise at all: take it as rounded to 8 bits
        jumps = np.abs(
            Scale(pixels, 1, 0).sample(lambda patches: patches[1:, 1:] - [patches[:-1, 1:], patches[1:, :-1]], 1)
        )
        terrace = float(np.median(jumps[jumps > 0])) if jumps.any() else 0  # such as a JPEG's blocks leave
        step = max(terrace if terrace < min(_TALLEST_TERRACE * step, whole / _FEWEST_TERRACES) else 0, whole / 255)
    return Scale(pixels, 1, step if sigma < step else 0), max(sigma, step / math.sqrt(12))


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


def blurred(pixels: Array, deviation: float) -> Array:
    """Filtered with a Gaussian that ends at two deviations, and trimmed to where it fits."""
    weights = np.exp(-0.5 * (np.arange(math.ceil(2 * deviation) + 1) / deviation) ** 2)
    return smoothed(pixels, (weights / (2 * weights.sum() - 1)).tolist())

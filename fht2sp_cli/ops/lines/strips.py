"""The pixels beside a line, straightened: a row for each step along it, and a column for each offset."""

from dataclasses import dataclass

import numpy as np

from fht2sp_cli.ops.lines.pyramid import Level, bands
from fht2sp_cli.ops.lines.segments import Segment
from fht2sp_cli.resources.workspace import Array


def positions(first: float, last: float, step: float) -> Array:
    """Positions a step apart, centred between the two ends."""
    count = max(int((last - first) / step + 1e-6) + 1, 0)
    return (first + last) / 2 + (np.arange(count) - (count - 1) / 2) * step


def sample(level: Level, segment: Segment, along: Array, offsets: Array) -> tuple[Array, Array]:
    """Interpolated values at offsets in pixels of the level, and how far each is made of pixels inside the picture."""
    rows, columns = level.pixels.shape
    values, inside = np.empty((2, len(along), len(offsets)))
    for band in bands(len(along), 4 * len(offsets)):
        x = level.from_picture(segment.x + along[band, None] * segment.dx) - offsets * segment.dy
        y = level.from_picture(segment.y + along[band, None] * segment.dy) + offsets * segment.dx
        near_x, near_y = np.minimum(np.maximum(x, 0), columns - 1), np.minimum(np.maximum(y, 0), rows - 1)
        inside[band] = np.maximum(1 - np.abs(x - near_x) - np.abs(y - near_y), 0)
        left, top = near_x.astype(np.intp), near_y.astype(np.intp)
        upper_left, upper_right, lower_left, lower_right = _corners(level, top, left)
        near_x -= left
        upper, lower = (
            upper_left + near_x * (upper_right - upper_left),
            lower_left + near_x * (lower_right - lower_left),
        )
        values[band] = upper + (near_y - top) * (lower - upper)
    return values, inside


def _corners(level: Level, top: Array, left: Array) -> list[Array]:
    """Four neighbouring pixels. Those beyond the last row or column may be anything, as they get no weight."""
    pixels = level.pixels
    rows, columns = pixels.shape
    if pixels.flags.c_contiguous and pixels.flags.aligned:
        places = top * columns + left
        corners = [pixels.take(places + step, mode="clip") for step in (0, 1, columns, columns + 1)]
    else:
        right, bottom = np.minimum(left + 1, columns - 1), np.minimum(top + 1, rows - 1)
        corners = [pixels[row, column] for row in (top, bottom) for column in (left, right)]
    plain = level.gain == 1 and pixels.dtype == np.float32
    return corners if plain else [corner.astype(np.float64) * level.gain for corner in corners]


def smoothed(values: Array, count: int) -> Array:
    """The running mean of an odd number of rows. The first and the last are repeated."""
    half = count // 2
    totals = np.cumsum(np.concatenate([values[[0] * (half + 1)], values, values[[-1] * half]]), 0)
    return (totals[count:] - totals[:-count]) / count


def quantile(values: Array, share: float) -> float:
    """The value nearest a quantile. For short arrays this is several times as fast as NumPy's."""
    index = int(share * (values.size - 1))
    return float(np.partition(values, index, axis=None)[index])


@dataclass(frozen=True)
class Strip:
    """`values` in which the line is a bright ridge: the pixels, their negatives, or the size of their gradient."""

    along: Array
    values: Array
    whole: Array  # which rows lie inside the picture from end to end

    @classmethod
    def beside(cls, level: Level, segment: Segment, along: Array, radius: int) -> "Strip":
        """Beyond the border, a row goes on with the background from its other end."""
        reach = radius + (segment.sign == 0)
        values, inside = sample(level, segment, along, np.arange(-reach, reach + 1))
        if segment.sign:
            values *= segment.sign
        else:
            values, inside = np.abs(smoothed(values[:, 2:] - values[:, :-2], 5)), inside[:, 1:-1]
        whole = inside[:, 0] + inside[:, -1] == 2
        if not whole.all():
            background = np.where(inside[:, :1] > inside[:, -1:], values[:, :1], values[:, -1:])
            values = background + inside * (values - background)
        return cls(along, values, whole)

    def __getitem__(self, rows: Array) -> "Strip":
        return Strip(self.along[rows], self.values[rows], self.whole[rows])

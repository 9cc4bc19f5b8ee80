"""The evidence for faint lines: each pixel's difference from its neighbours, clipped, so that stars count little."""

import math

import numpy as np

from fht2sp_cli.ops.lines import constants
from fht2sp_cli.ops.lines.picture import Scale, robust_sigma, smoothed
from fht2sp_cli.resources.workspace import Array, Context, bands

UNIT = 48  # of the evidence, for one standard deviation; the clipped values then fit a byte
FLAT, STEEP = 1, 2  # bits that say what kind of piece explains a pixel; a masked one has both

_GROUND, _SLANT = constants.GROUND, round(constants.GROUND / math.sqrt(2))
_NEIGHBOURS = (0, _GROUND), (_SLANT, _SLANT), (_GROUND, 0), (_SLANT, -_SLANT)  # and their opposites


class Evidence:
    """The `values` of a scale's pixels, and which of them are `explained` and count no more."""

    def __init__(self, scale: Scale, context: Context) -> None:
        self._scale = scale
        self.values = context.workspace.array(scale.pixels.shape, np.int8, "the evidence", cleared=False)
        self.explained = context.workspace.array(scale.pixels.shape, np.uint8, "the evidence", cleared=False)
        sigma = max(robust_sigma(scale.sample(_bends, _GROUND // 2)), scale.rounding, 1e-5)
        for rows in bands(*self.values.shape):
            values = _clipped_differences(scale.band(rows, _GROUND), constants.CLIP * sigma) * (UNIT / sigma / 8)
            masked = np.isnan(values)
            values[masked], self.explained[rows] = 0, masked * np.uint8(FLAT | STEEP)
            self.values[rows] = np.rint(values, out=values)

    def blurred(self, context: Context) -> Array:
        """What is not explained, blurred a little."""
        soft = context.workspace.array(self.values.shape, np.int8, "the evidence", cleared=False)
        for rows in bands(*soft.shape, most=1 << 17):
            top, bottom = max(rows.start - 1, 0), min(rows.stop + 1, len(soft))
            known = np.multiply(self.values[top:bottom], self.explained[top:bottom] == 0, dtype=np.int16)
            padded = np.pad(known, ((top - rows.start + 1, rows.stop + 1 - bottom), (1, 1)))
            soft[rows] = (smoothed(padded, [2, 1]) + 8) >> 4
        return soft

    def explain(self, pieces: Array) -> None:
        """Mark the pixels whose evidence these pieces touch."""
        ends = self._scale.from_picture(pieces["ends"])
        sizes = np.abs(ends[:, 1] - ends[:, 0])
        steep = sizes[:, 1] > sizes[:, 0]
        reach = (pieces["widths"].max(axis=1, initial=0) / 2 + pieces["factor"]) / self._scale.factor + _GROUND
        if not steep.all():
            self._mark(ends[~steep], reach[~steep], FLAT)
        if steep.any():
            self._mark(ends[steep, :, ::-1], reach[steep], STEEP)

    def _mark(self, ends: Array, reach: Array, bit: int) -> None:
        """Set a bit within `reach` of pieces with ends [piece, end, (along, across)], a row of each at a time."""
        height, width = self.explained.shape
        (columns, along), (rows, across) = ((width, 1), (height, width))[:: 1 if bit == FLAT else -1]
        u, v = ends.T
        gradients, first = (v[1] - v[0]) / (u[1] - u[0]), np.floor(u.min(axis=0)) - 2
        reach = reach * np.hypot(1, gradients)
        depths, counts = np.rint(2 * reach), (np.ceil(u.max(axis=0)) + 3 - first).astype(np.intp)
        table = np.array([first, v[0] + (first - u[0]) * gradients - reach + 0.5, gradients, depths], np.float32)
        marks, classes = self.explained.ravel(), (depths.astype(np.intp) + 1) // 4  # alike ones go together
        for kind in set(classes.tolist()):
            chosen = np.flatnonzero(classes == kind)
            for band in bands(len(chosen), int(counts[chosen].sum()) * kind // len(chosen)):
                some = chosen[band]
                start, low, gradient, depth = np.repeat(table[:, some], counts[some], axis=1)
                steps = np.arange(len(start)) - np.repeat(np.cumsum(counts[some]) - counts[some], counts[some])
                column, low = (start + steps).clip(0, columns - 1).astype(np.intp), np.floor(low + steps * gradient)
                place, top = (column * along + y.clip(0, rows - 1).astype(np.intp) * across for y in (low, low + depth))
                for _ in range(int(depth.max()) + 1):
                    marks[place] = marks.take(place) | bit
                    np.minimum(place + across, top, out=place)


def _bends(patches: Array) -> Array:
    """Second differences, which have the noise's standard deviation whatever the slope."""
    return (patches[_GROUND:] + patches[:-_GROUND] - 2 * patches[_GROUND // 2 : -_GROUND // 2]) / math.sqrt(6)


def _clipped_differences(padded: Array, most: float) -> Array:
    flat, stride = padded.ravel(), padded.shape[1]
    total = np.zeros(padded.size, np.float32)
    for down, right in _NEIGHBOURS:
        move = down * stride + right
        difference = flat[move:] - flat[:-move]
        np.clip(difference, -most, most, out=difference)
        total[move:] += difference
        total[:-move] -= difference
    return total.reshape(padded.shape)[_GROUND:-_GROUND, _GROUND:-_GROUND]

"""Candidates: the peaks of the evidence's transform whose lines hold a stretch that chance does not explain."""

from collections.abc import Iterator, Sequence

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.ops import hough
from fht2sp_cli.ops.lines import evidence
from fht2sp_cli.ops.lines.chance import Chance
from fht2sp_cli.ops.lines.noise import Noise
from fht2sp_cli.ops.lines.options import LineOptions, ThetaRange
from fht2sp_cli.ops.lines.pyramid import Level, bands
from fht2sp_cli.ops.lines.queue import PARTS, Candidates, Queue
from fht2sp_cli.resources.workspace import Array, Context

_SMALLEST = 4  # side, below which a line has no room for a background
_TILE = 1024  # slopes summed at a time
_GROUP = 4  # neighbouring slopes, of which the best stands for all
_SPARE_SLOPES = 12  # beyond a range of angles: a line that crosses a wanted one this flatly would bend its fit
_LEAST_PEAK = 3.4  # standard deviations, over the whole line
_MOST_PEAKS = 1000  # for each quadrant of a level
_SIGNS = {"bright": 1, "dark": -1, "edges": 0}


def propose(
    level: Level, thick: bool, kinds: Sequence[str], noise: Noise, options: LineOptions, context: Context
) -> dict[str, Queue]:
    """The candidates of each kind. The kinds are edges alone, or strokes, which share a transform."""
    found: dict[str, list[Candidates]] = {kind: [] for kind in kinds}
    for upright, quadrants in (False, ("0-45", "135-180")), (True, ("45-90", "90-135")):
        wanted = {quadrant: wanted_slopes(level.pixels.shape, quadrant, options.thetas) for quadrant in quadrants}
        if not any(map(len, wanted.values())):
            continue
        image = evidence.across_rows(
            level.pixels.T if upright else level.pixels, "edges" in kinds, noise.faintest, context
        )
        chances = {kind: Chance.of(image, _SIGNS[kind] or 1, thick, noise.texture) for kind in kinds}
        chances = {kind: chance for kind, chance in chances.items() if len(chance.lengths)}
        for quadrant, slopes in wanted.items():
            if not (len(slopes) and chances):
                continue
            pixels = hough.as_rows(geometry.orient(image.T if upright else image, quadrant), image.dtype, context)
            for kind, cells in _peaks(pixels, slopes, chances, options, context).items():
                found[kind] += _screen(pixels, cells, chances[kind], _SIGNS[kind], level, quadrant)
    return {kind: Queue(batches, _SIGNS[kind], level.factor) for kind, batches in found.items()}


def wanted_slopes(shape: geometry.Shape, quadrant: str, thetas: ThetaRange) -> Array:
    """The slopes t whose lines are in the range, with a few to spare on either side."""
    width, height = geometry.oriented_shape(shape, quadrant)
    run, slopes = width - 1, np.arange(width if min(width, height) >= _SMALLEST else 0)
    (x0, y0), (x1, y1) = geometry.to_picture(shape, quadrant, 0, 0), geometry.to_picture(shape, quadrant, run, slopes)
    return slopes[thetas.holds(np.degrees(np.arctan2(x1 - x0, y0 - y1)), np.degrees(_SPARE_SLOPES / max(run, 1)))]


def _peaks(
    pixels: Array, slopes: Array, chances: dict[str, Chance], options: LineOptions, context: Context
) -> dict[str, Array]:
    """For each kind, the highest peaks of the transform, as rows (height, t, s)."""
    width, height = pixels.shape
    peaks = {kind: np.empty((0, 3)) for kind in chances}
    for first in range(0, len(slopes), _TILE):
        tile = slopes[first : first + _TILE]
        sums = hough.slope_sums(pixels, tile, options.method, context)
        for band in bands(len(tile), sums.shape[1] // _GROUP + 1, _GROUP):
            lowest = int(tile[band][-1])  # lines that start further down miss the image
            for kind, chance in chances.items():
                more = _local_peaks(sums[band, width - 1 - lowest :], tile[band], (width, height), kind, chance)
                joined = np.concatenate([peaks[kind], more])
                peaks[kind] = joined[np.argsort(-joined[:, 0], kind="stable")[:_MOST_PEAKS]]
        del sums  # before the next are made
    return peaks


def _local_peaks(sums: Array, slopes: Array, shape: geometry.Shape, kind: str, chance: Chance) -> Array:
    """The local maxima of the sums over the roots of their lines' lengths. The last column is s = h - 1."""
    width, height = shape
    best = sums[::_GROUP].copy()
    for member in range(1, _GROUP):
        rows = sums[member::_GROUP]
        (np.minimum if kind == "dark" else np.maximum)(best[: len(rows)], rows, out=best[: len(rows)])
    sign = _SIGNS[kind] or 1
    shifts = np.arange(height - sums.shape[1], height, dtype=np.float32)
    run = ((width - 1) / (slopes[::_GROUP, None] + 1e-3)).astype(np.float32)  # columns for each pixel of rise
    lengths = np.minimum((height + 1 - shifts) * run, width) - np.maximum((-_GROUP / 2 - shifts) * run, 0)
    heights = np.zeros((len(best) + 2, len(shifts) + 2), np.float32)
    np.divide(best, np.sqrt(lengths.clip(chance.lengths[0])) * sign, out=heights[1:-1, 1:-1], dtype=np.float32)
    flat, stride = heights.ravel(), heights.shape[1]
    places = np.flatnonzero(flat > _LEAST_PEAK * chance.spread)
    for step in 1, stride - 1, stride, stride + 1:
        places = places[(flat[places] > flat[places - step]) & (flat[places] >= flat[places + step])]
    group, column = np.divmod(places - stride - 1, stride)
    members = np.minimum(group[:, None] * _GROUP + np.arange(_GROUP), len(sums) - 1)
    row = group * _GROUP + (sign * sums[members, column[:, None]]).argmax(1)
    return np.column_stack([flat[places], slopes[row], shifts[column]])


def _screen(
    pixels: Array, cells: Array, chance: Chance, sign: int, level: Level, quadrant: str
) -> Iterator[Candidates]:
    """Read the evidence along each cell's line, and keep the lines that have a good stretch."""
    width, height = pixels.shape
    x = np.arange(width, dtype=np.float32)[:, None]
    padded = np.zeros((width, height + 2), np.int8)  # lines read zeros above and below the image
    np.multiply(pixels, sign or 1, out=padded[:, 1:-1])
    row_starts = np.arange(width, dtype=np.int32)[:, None] * (height + 2)
    for band in bands(len(cells), width):
        _, t, s = cells[band].T
        y = x * (t / (width - 1)).astype(np.float32) + (s + 1.5).astype(np.float32)
        totals = np.zeros((width + 1, len(t)), np.int32)
        np.cumsum(padded.take(y.clip(0, height + 1).astype(np.int32) + row_starts), 0, np.int32, out=totals[1:])
        kept, starts, lengths, needed = chance.best(totals)
        cuts = starts[:, None] + lengths[:, None] * np.arange(PARTS + 1) // PARTS
        parts = np.diff(totals[cuts, kept[:, None]]) / needed[:, None]
        gradients, end_x = t[kept] / (width - 1), np.column_stack([starts, starts + lengths - 1])
        ends = geometry.to_picture(level.pixels.shape, quadrant, end_x, s[kept, None] + gradients[:, None] * end_x)
        yield Candidates(
            level.to_picture(np.stack(ends, 2)), parts, np.full(len(kept), chance.lengths[0] * level.factor)
        )

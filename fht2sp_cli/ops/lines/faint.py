"""Lines that no single pixel shows, and that only a sum along them brings out.

The peaks in the transform of the `evidence` go to the `judge`, highest first. They are measured against the spread of
the transform itself, so that blurred noise sets its own threshold.
"""

import math

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.geometry import QUADRANTS
from fht2sp_cli.ops import hough
from fht2sp_cli.ops.lines import constants
from fht2sp_cli.ops.lines.judge import judge
from fht2sp_cli.ops.lines.old_evidence import UNIT, Evidence
from fht2sp_cli.ops.lines.options import LineOptions
from fht2sp_cli.ops.lines.picture import Scale, robust_sigma
from fht2sp_cli.ops.lines.pieces import PIECE, lengths
from fht2sp_cli.resources.workspace import Array, Context, bands

_SLOPES_AT_A_TIME = 512
_SMALLEST = 2 * constants.SHORTEST_FAINT  # pixels, of a picture's side or a line's chord
_WHITE = 0.47 * UNIT  # the spread that white noise gives, after the clipping and the blur


def faint_pieces(scale: Scale, known: Array, shortest: float, options: LineOptions, context: Context) -> Array:
    """The faint strokes and steps of at least `shortest` pixels of the scale, away from the `known` pieces."""
    found = [np.zeros(0, PIECE)]
    if min(scale.pixels.shape) < _SMALLEST:
        return found[0]
    evidence = Evidence(scale, context)
    evidence.explain(known)
    # What is left of a line that fills half of its chord, if the line itself just passes the test.
    candidates, spread = _candidates(evidence.blurred(context), math.sqrt(scale.least_surprise), options, context)
    failures = 0
    while len(candidates) and failures < constants.PATIENCE + 2 * (len(found) - 1):  # a line leaves ghosts behind
        piece = judge(evidence, scale, candidates[0], spread, shortest)
        if piece is not None:
            found.append(piece)
            evidence.explain(piece)
        failures = 0 if piece is not None else failures + 1
        candidates = _apart_from_first(candidates)
    return np.concatenate(found)


def is_mostly_explained(scale: Scale, known: Array) -> bool:
    """Whether the corridors of these pieces would cover half of the scale, so that little is left to search."""
    return bool(lengths(known).sum() / scale.factor * (2 * constants.GROUND + 2) > scale.pixels.size / 2)


def _apart_from_first(lines: Array) -> Array:
    """Without the first line, its lesser peaks, and the same peak in another quadrant."""
    (x0, y0), (x1, y1) = lines[0].tolist()
    off = np.abs((lines[..., 0] - x0) * (y1 - y0) - (lines[..., 1] - y0) * (x1 - x0))
    return lines[np.maximum(off[:, 0], off[:, 1]) > constants.GROUND * math.hypot(x1 - x0, y1 - y0)]


def _candidates(soft: Array, least: float, options: LineOptions, context: Context) -> tuple[Array, float]:
    """The ends of the lines at peaks of `least` standard deviations or more, best first, and how much wider the sums
    spread than white noise's."""
    found, spreads = [np.empty((0, 5))], []
    for quadrant in QUADRANTS:
        pixels = hough.as_rows(geometry.orient(soft, quadrant), soft.dtype, context)
        (width, height), slopes = pixels.shape, _wanted_slopes(soft.shape, quadrant, options)
        for tile in bands(len(slopes), 1, most=_SLOPES_AT_A_TIME):
            sums = hough.slope_sums(pixels, slopes[tile], options.method, context.part(0))
            spreads.append(spread := _spread(sums, slopes[tile], width, height))
            floor = int(least * spread * math.sqrt(min(width, height) / 2))
            for band in bands(*sums.shape, most=1 << 18):
                row, column = np.divmod(np.flatnonzero(np.abs(sums[band]) > floor), sums.shape[1])
                t, s = slopes[tile][band][row], column - (width - 1)
                heights = np.abs(sums[band][row, column]) / spread / np.sqrt(_chords(t, s, width, height))
                best = _distinct_peaks(heights, t, s, least)
                left = geometry.to_picture(soft.shape, quadrant, 0 * best, s[best])
                right = geometry.to_picture(soft.shape, quadrant, 0 * best + width - 1, s[best] + t[best])
                found.append(np.column_stack([heights[best], *left, *right]))
            del sums  # before the next are made
        context.advance(1 / len(QUADRANTS))
    table = np.concatenate(found)
    ends = table[np.argsort(-table[:, 0], kind="stable"), 1:].reshape(-1, 2, 2)
    return ends, float(np.median(spreads or [0])) / _WHITE


def _wanted_slopes(shape: geometry.Shape, quadrant: str, options: LineOptions) -> Array:
    run = geometry.oriented_shape(shape, quadrant)[0] - 1
    slopes = np.arange(0, run + 1, 2)  # the evidence is blurred, so every second one will do
    (x0, y0), (x1, y1) = geometry.to_picture(shape, quadrant, 0, 0), geometry.to_picture(shape, quadrant, run, slopes)
    return slopes[options.thetas.holds(np.degrees(np.arctan2(x1 - x0, y0 - y1)), math.degrees(4 / run))]


def _chords(t: Array, s: Array, width: int, height: int) -> Array:
    """The columns in which a line is inside the picture."""
    run = (width - 1) / (t + 1e-3)
    return (np.minimum((height - s) * run, width) - np.maximum(-s * run, 0)).clip(_SMALLEST)


def _spread(sums: Array, slopes: Array, width: int, height: int) -> float:
    """The standard deviation of the sums, for the root of one column. Lines with nothing on them do not count."""
    rows, columns = np.arange(0, len(sums), max(len(sums) // 16, 1)), np.arange(0, sums.shape[1], 3)
    some = sums[rows][:, ::3] / np.sqrt(_chords(slopes[rows, None], columns - (width - 1), width, height))
    return max(robust_sigma(some[some != 0]), UNIT / 8)


def _distinct_peaks(heights: Array, t: Array, s: Array, least: float) -> Array:
    """The highest cell from `least` on in each patch of the transform."""
    high = np.flatnonzero(heights >= least)
    high = high[np.argsort(-heights[high], kind="stable")]
    return high[np.unique((t[high] // 32 << 32) + (s[high] + t[high] // 2) // 8, return_index=True)[1]]

"""The background-free image that the transform sums: how much each pixel looks like part of a line.

A pixel counts as far as it is above both its flanks, or below both, so slopes and steps count for nothing. An
edge is such a ridge in the size of the gradient. The result is in units of the activity nearby, and clipped, so
that neither texture nor a few very bright pixels outvote a line.
"""

import numpy as np

from fht2sp_cli.ops.lines.pyramid import bands, patch_starts
from fht2sp_cli.resources.threads import share_out
from fht2sp_cli.resources.workspace import Array, Context

UNIT = 15  # the stored value of one standard deviation
_CLIP = 4  # standard deviations
_BLOCK = 8  # "nearby" is the 3 × 3 blocks of this side around a pixel
_REACH = 4  # rows that the filters look to either side
_SIGMA_PER_MEAN = 1.6  # of the ridges of Gaussian noise: their standard deviation over their mean size
_BUSY = 0.75  # the quantile of the patches that counts as busy
BAND_BYTES = 10 << 20  # of the temporary arrays for one band


def across_rows(pixels: Array, edges: bool, faintest: float, context: Context) -> Array:
    """The evidence, as int8, for lines within 45° of the rows. Bright lines and edges are positive."""
    evidence = context.workspace.array(pixels.shape, np.int8, "the line evidence")
    rows = np.pad(np.arange(len(pixels)), _REACH, "reflect")
    least = max(_usual_activity(pixels, rows, edges), faintest)

    def fill(band: slice) -> None:
        top, bottom = max(band.start - _BLOCK, 0), min(band.stop + _BLOCK, len(pixels))
        values = np.ascontiguousarray(pixels[rows[top : bottom + 2 * _REACH]])
        ridges = _ridges(values, edges)
        ridges *= np.abs(ridges) > faintest
        ridges /= _nearby_mean(np.abs(ridges), _SIGMA_PER_MEAN / UNIT, least)
        np.clip(ridges, -_CLIP * UNIT, _CLIP * UNIT, out=ridges)
        ridges -= _nearby_mean(ridges)
        evidence[band] = np.rint(ridges[band.start - top : band.stop - top])

    threads = max(min(context.threads, context.workspace.spare // BAND_BYTES), 1)
    share_out(fill, list(bands(len(pixels), pixels.shape[1], multiple=8 * _BLOCK)), threads)
    return evidence


def _usual_activity(pixels: Array, rows: Array, edges: bool) -> float:
    """The mean size of the ridges in the busier parts. Against that, the ripples in a photograph's sky are nothing."""
    height, width = (min(2 * _BLOCK, side) for side in pixels.shape)
    tops, lefts = (patch_starts(side, 2 * _BLOCK) for side in pixels.shape)
    if len(tops) * len(lefts) < 8:
        return 0
    patch_rows = rows[tops + np.arange(height + 2 * _REACH)[:, None]]
    patches = pixels[patch_rows[:, :, None, None], lefts[:, None] + np.arange(width)]
    return float(np.quantile(np.abs(_ridges(patches, edges)).mean((0, 3)), _BUSY))


def _ridges(values: Array, edges: bool) -> Array:
    """How far each row is outside the range of its flanks, 2 and 3 rows away. `_REACH` rows are lost at each end."""
    values = np.abs(values[2:] - values[:-2]) if edges else values[1:-1]
    flanks = (values[1:] + values[:-1]) / 2
    centre, before, after = values[3:-3], flanks[:-5], flanks[5:]
    return centre - np.minimum(np.maximum(centre, np.minimum(before, after)), np.maximum(before, after))


def _nearby_mean(values: Array, gain: float = 1, least: float = -np.inf) -> Array:
    """`gain` times the mean around each value, which is taken to be `least` or more."""
    rows, columns = values.shape
    sums = _nearby_sums(_nearby_sums(values).T).T
    counts = np.outer(_nearby_sums(np.ones(rows, np.float32)), _nearby_sums(np.ones(columns, np.float32)))
    means = np.maximum(sums / counts, least) * gain
    return means.repeat(_BLOCK, 1)[:, :columns].repeat(_BLOCK, 0)[:rows]


def _nearby_sums(values: Array) -> Array:
    """Along the first axis, the sum of each block and the two beside it."""
    blocks = np.zeros((-(-len(values) // _BLOCK) + 2, *values.shape[1:]), np.float32)
    for first in range(_BLOCK):
        part = values[first::_BLOCK]
        blocks[1 : 1 + len(part)] += part
    return blocks[:-2] + blocks[1:-1] + blocks[2:]

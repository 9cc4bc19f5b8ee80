"""The lines with the most evidence, one after another.

The evidence is transformed, and each sum is divided by the root of its line's length, so that noise gives long and
short lines the same heights. A strong line leaves many lesser summits around its own. So its evidence is struck out
once it is taken, and each later summit is summed again on what is left, and goes back into the queue if it has sunk.
"""

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fht2sp_cli.ops import hough
from fht2sp_cli.ops.lines import constants
from fht2sp_cli.ops.lines.evidence import Evidence
from fht2sp_cli.ops.lines.options import LineOptions
from fht2sp_cli.ops.lines.picture import robust_sigma
from fht2sp_cli.ops.lines.tracks import Track, theta_of
from fht2sp_cli.resources.workspace import Array, Context, bands


class Sheet(NamedTuple):
    """Some rows of a transform. Cell [i, j] is the line that is at the height j + `lowest` in the column `origin`, and
    has the gradient `gradients[i]`. `counts` are its known pixels, if some are unknown."""

    sums: Array
    counts: Array | None
    steep: bool
    gradients: Array
    origin: float
    lowest: int

    def lines(self, rows: Array, columns: Array, evidence: Evidence) -> Array:
        """Columns (weight, steep, a, b, first, stop): what turns each cell's sum into its height, and its track."""
        height, width = evidence.scale.pixels.shape[:: -1 if self.steep else 1]
        b = self.gradients[rows]
        a = columns + self.lowest - b * self.origin
        with np.errstate(divide="ignore"):
            borders = (-0.5 - a) / b, (height - 0.5 - a) / b
        first, stop = np.ceil(np.minimum(*borders)).clip(0, width), np.ceil(np.maximum(*borders)).clip(0, width)
        known = stop - first if self.counts is None else self.counts[rows, columns]
        slant = np.sqrt(1 + b * b)  # pixels of length in a column; and a step rises that much faster across itself
        length = np.maximum(known * slant, constants.CORNER * min(height, width))
        return np.array(
            [slant ** (1 + evidence.steps) / np.sqrt(length), np.full(len(b), self.steep), a, b, first, stop]
        )


def sheets(evidence: Evidence, options: LineOptions, context: Context) -> Iterator[Sheet]:
    """The transform of the evidence, in parts that fit the memory."""
    pixels = evidence.scale.pixels
    known = [np.isfinite(pixels).view(np.uint8)] if math.isnan(pixels.max()) else []
    for steep in False, True:
        layers = [each if steep else each.T for each in (evidence.values[steep], *known)]
        for first, squeeze, panel in _panels([hough.as_rows(each, each.dtype, context) for each in layers], context):
            run = len(panel[0]) - 1
            slopes = np.arange(0, run + 1, 2)  # the evidence is blurred, so every second one will do
            for way in 1, -1:
                gradients = way * slopes / (run * squeeze)
                wanted = options.thetas.holds(theta_of(steep, gradients), math.degrees(2 / run / squeeze))
                for tile in bands(int(wanted.sum()), 1, most=constants.SLOPES):
                    sums, *counts = (
                        hough.slope_sums(each[::way], slopes[wanted][tile], options.method, context.part(0))
                        for each in panel
                    )
                    origin = (first + (way < 0) * run + 0.5) * squeeze - 0.5
                    yield Sheet(sums, counts[0] if counts else None, steep, gradients[wanted][tile], origin, -run)
                    del sums, counts  # before the next are made
        context.advance(0.5)


def _panels(layers: list[Array], context: Context) -> Iterator[tuple[int, int, list[Array]]]:
    """Parts of the layers [u, v] that hold every line whole: (first column, columns that each stands for, parts).

    The transform of a long strip would grow with the square of its length. But a line that crosses the strip lies
    within a short panel. One that is twice as long is also half as steep, so pairs of columns can be added first.
    """
    size, squeeze = max(constants.STRIP * layers[0].shape[1], constants.SLOPES // 2), 1
    while True:
        width = len(layers[0])
        for first in [*range(0, width - size, size // 2), max(width - size, 0)]:
            yield first, squeeze, [each[first : first + size] for each in layers]
        if width <= size:
            return
        shape, squeeze = (width // 2, layers[0].shape[1]), 2 * squeeze
        layers = [
            np.add(each[:-1:2], each[1::2], out=context.workspace.array(shape, "f4", "the evidence"), dtype="f4")
            for each in layers
        ]


def strongest(
    evidence: Evidence, sign: int, least: float, options: LineOptions, context: Context
) -> Iterator[tuple[float, float, float, Track]]:
    """(height, spread of all heights, sign, track) of each line that is `least` spreads high, best first.

    A `sign` of 0 means both. The caller must strike out each line that it takes.
    """
    while True:
        queue, cut, spread = _summits(evidence, sign, least, options, context)
        lowest, is_cut = max(least * spread, constants.QUIET), cut > max(least * spread, constants.QUIET)
        while queue:
            _, weight, steep, a, b, first, stop = heapq.heappop(queue)
            track = Track(bool(steep), a, b, int(first), int(stop))
            height = weight * float(evidence.beside(track).sum())
            if height > lowest and queue and height < -queue[0][0]:
                heapq.heappush(queue, [-height, weight, *track])
            elif height > lowest:
                yield height, spread, math.copysign(1, weight), track
                lowest = max(lowest, cut)  # below this, a summit that was left out may be higher
        if not is_cut or lowest < cut:
            return
        context = context.part(0)


def _summits(
    evidence: Evidence, sign: int, least: float, options: LineOptions, context: Context
) -> tuple[list[list[float]], float, float]:
    """The highest summits as a heap; a height that none of the others reaches; and the spread of the heights."""
    shape = evidence.scale.pixels.shape
    best, cut, samples = np.empty((7, 0)), 0.0, [np.empty(0)]
    for sheet in sheets(evidence, options, context):
        cells = np.divmod(np.arange(0, sheet.sums.size, sheet.sums.size // constants.CELLS | 1), sheet.sums.shape[1])
        some = sheet.sums[cells] * sheet.lines(*cells, evidence)[0]
        samples.append(some := some[some != 0])  # lines with nothing on them do not count
        floor = max(cut, least * robust_sigma(some), constants.QUIET) * math.sqrt(constants.CORNER * min(shape)) / 2
        for band in bands(*sheet.sums.shape, most=constants.BAND):
            part = sheet.sums[band]
            sums, rows, columns = local_peaks(part * sign if sign else np.abs(part), floor)
            lines = sheet.lines(rows + band.start, columns, evidence)
            heights = sums * lines[0]
            lines[0] *= np.sign(part[rows, columns])
            best = np.concatenate([best, np.vstack([-heights, lines])[:, heights > cut]], axis=1)
        if best.shape[1] > sum(shape):
            best = best[:, np.argpartition(best[0], sum(shape))[: sum(shape) + 1]]
            cut = -best[0].max()
        del sheet, part
    return best.T[np.argsort(best[0])].tolist(), cut, max(robust_sigma(np.concatenate(samples)), constants.QUIET)


def local_peaks(values: Array, least: float) -> tuple[Array, Array, Array]:
    """The value, row and column of each cell from `least` on that no neighbour beats. The first of equals wins."""
    flat, stride = values.ravel(), values.shape[1]
    inner = flat[1:-1]
    places = np.flatnonzero((inner >= least) & (inner > flat[:-2]) & (inner >= flat[2:])) + 1
    here, kept = flat[places], np.ones(len(places), bool)
    for step in stride - 1, stride, stride + 1:
        kept &= (places < step) | (here > flat.take(places - step, mode="clip"))
        kept &= (places + step >= len(flat)) | (here >= flat.take(places + step, mode="clip"))
    return here[kept], *np.divmod(places[kept], stride)

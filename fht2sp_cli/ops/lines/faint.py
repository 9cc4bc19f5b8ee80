"""Lines that no single pixel shows, and that only a sum along them brings out.

The evidence is each pixel's difference from its neighbours, clipped, so that stars count little. The peaks of its
transform are judged against the spread of the transform itself, so that blurred noise sets its own threshold.
"""

import math

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.geometry import QUADRANTS
from fht2sp_cli.ops import hough
from fht2sp_cli.ops.lines import constants
from fht2sp_cli.ops.lines.options import LineOptions
from fht2sp_cli.ops.lines.picture import Scale, robust_sigma, smoothed
from fht2sp_cli.ops.lines.pieces import PIECE, lengths
from fht2sp_cli.resources.workspace import Array, Context, bands

_GROUND = 4  # pixels from a pixel to the eight that are its background
_NEIGHBOURS = (0, 4), (3, 3), (4, 0), (3, -3)  # and their opposites
_UNIT = 48  # of the evidence, for one standard deviation; the clipped values then fit a byte
_FLAT, _STEEP = 1, 2  # bits that say what kind of piece explains a pixel; a masked one has both
_SLOPES_AT_A_TIME = 512
_SMALLEST = 32  # pixels a side
_PATIENCE = 4  # peaks in a row that are no lines, after which the lower ones are not tried
_BLOCKS = 4, constants.GAP  # columns that are taken as one, to see whether they agree; the second spans dashes
_ACROSS = np.arange(-5, 6)[:, None]
_SPREAD = 1.3  # pixels, of the profiles that are fitted: a thin line's, seen through a lens


def faint_pieces(scale: Scale, known: Array, shortest: float, options: LineOptions, context: Context) -> Array:
    """The faint strokes and steps of at least `shortest` pixels of the scale, away from the `known` pieces."""
    found = [np.zeros(0, PIECE)]
    if min(scale.pixels.shape) < _SMALLEST:
        return found[0]
    evidence, explained = _evidence(scale, context)
    _explain(explained, scale, known)
    candidates, spread = _candidates(evidence, explained, scale, options, context)
    failures, tried = 0, np.empty((0, 2, 2))
    for ends in candidates:
        if _lies_on(ends, tried):  # a lesser peak of the same line, or the same peak in another quadrant
            continue
        tried = np.concatenate([tried, ends[None]])
        if (piece := _judge(evidence, explained, scale, ends, spread, shortest)) is not None:
            found.append(piece)
            _explain(explained, scale, piece)
        failures = 0 if piece is not None else failures + 1
        if failures == _PATIENCE + 2 * (len(found) - 1):  # a line that was found leaves ghosts behind
            break
    return np.concatenate(found)


def is_mostly_explained(scale: Scale, known: Array) -> bool:
    """Whether the bands of these pieces would cover half of the scale, so that little is left to search."""
    return bool(lengths(known).sum() / scale.factor * (2 * _GROUND + 2) > scale.pixels.size / 2)


def _lies_on(ends: Array, lines: Array) -> bool:
    (dx, dy), (x, y) = (lines[:, 1] - lines[:, 0]).T, (ends - lines[:, :1]).T
    return bool((np.abs(x * dy - y * dx).max(axis=0) <= _GROUND * np.hypot(dx, dy)).any())


def _evidence(scale: Scale, context: Context) -> tuple[Array, Array]:
    """The evidence, and the pixels that do not count, which so far are the masked ones."""
    explained = context.workspace.array(scale.pixels.shape, np.uint8, "the evidence", cleared=False)
    differences = scale.sample(
        lambda patches: (
            (patches[_GROUND:] + patches[:-_GROUND] - 2 * patches[_GROUND // 2 : -_GROUND // 2]) / math.sqrt(6)
        ),
        _GROUND // 2,
    )
    sigma = max(robust_sigma(differences), scale.rounding, 1e-5)
    most = constants.CLIP * sigma
    evidence = context.workspace.array(scale.pixels.shape, np.int8, "the evidence", cleared=False)
    for rows in bands(*evidence.shape):
        padded = scale.band(rows, _GROUND)
        flat, stride = padded.ravel(), padded.shape[1]
        total = np.zeros(padded.size, np.float32)
        for down, right in _NEIGHBOURS:
            move = down * stride + right
            difference = flat[move:] - flat[:-move]
            np.clip(difference, -most, most, out=difference)
            total[move:] += difference
            total[:-move] -= difference
        values = total.reshape(padded.shape)[_GROUND:-_GROUND, _GROUND:-_GROUND] * (_UNIT / sigma / 8)
        masked = np.isnan(values)
        values[masked], explained[rows] = 0, masked * np.uint8(_FLAT | _STEEP)
        evidence[rows] = np.rint(values, out=values)
    return evidence, explained


def _explain(explained: Array, scale: Scale, pieces: Array) -> None:
    """Mark the pixels that these pieces explain, a row or a column of each piece's band at a time."""
    ends = scale.from_picture(pieces["ends"])
    steep = np.abs(np.diff(ends[..., 1])) > np.abs(np.diff(ends[..., 0]))  # [piece, 1]
    u, v = np.where(steep, ends[..., 1], ends[..., 0]).T, np.where(steep, ends[..., 0], ends[..., 1]).T  # [end, piece]
    gradients, first = (v[1] - v[0]) / (u[1] - u[0]), np.floor(u.min(axis=0)) - 2
    reach = ((pieces["widths"].max(axis=1, initial=0) / 2 + pieces["factor"]) / scale.factor + _GROUND) * np.hypot(
        1, gradients
    )
    table = np.array(
        [first, v[0] + (first - u[0]) * gradients - reach + 0.5, gradients, np.rint(2 * reach)], np.float32
    )
    counts, spans = (np.ceil(u.max(axis=0)) + 3 - first).astype(np.intp), np.rint(2 * reach).astype(np.intp) + 1
    height, width = explained.shape
    for swapped, span in sorted(
        set(zip(steep[:, 0].tolist(), (spans // 4).tolist(), strict=True))
    ):  # alike ones go together
        (most_along, step_along), (most_across, step_across) = ((width - 1, 1), (height - 1, width))[
            :: -1 if swapped else 1
        ]
        chosen = np.flatnonzero((spans // 4 == span) & (steep[:, 0] == swapped))
        for some in np.array_split(chosen, counts[chosen].sum() * span // (1 << 16) + 1):
            start, low, gradient, last = np.repeat(table[:, some], counts[some], axis=1)
            steps = np.arange(len(start)) - np.repeat(np.cumsum(counts[some]) - counts[some], counts[some])
            along, low = (
                (start + steps).clip(0, most_along).astype(np.intp) * step_along,
                np.floor(low + steps * gradient),
            )
            bottom, top = (
                along + side.clip(0, most_across).astype(np.intp) * step_across for side in (low, low + last)
            )
            for move in range(4 * span + 3):
                explained.ravel()[np.minimum(bottom + move * step_across, top)] |= _STEEP if swapped else _FLAT


def _candidates(
    evidence: Array, explained: Array, scale: Scale, options: LineOptions, context: Context
) -> tuple[Array, float]:
    """The ends of the lines at the highest peaks, best first, and how much wider the sums spread than white noise's."""
    soft = context.workspace.array(evidence.shape, np.int8, "the evidence", cleared=False)
    for rows in bands(*evidence.shape, most=1 << 17):
        top, bottom = max(rows.start - 1, 0), min(rows.stop + 1, len(evidence))
        known = np.multiply(evidence[top:bottom], explained[top:bottom] == 0, dtype=np.int16)
        padded = np.pad(known, ((top - rows.start + 1, rows.stop + 1 - bottom), (1, 1)))
        soft[rows] = (smoothed(padded, [2, 1]) + 8) >> 4  # so that every second slope will do
    # What is left of a line that fills half of its chord, if the line itself just passes the test.
    least, found, spreads = math.sqrt(scale.least_surprise), [np.empty((0, 5))], []
    for quadrant in QUADRANTS:
        pixels = hough.as_rows(geometry.orient(soft, quadrant), soft.dtype, context)
        (width, height), slopes = pixels.shape, _wanted_slopes(soft.shape, quadrant, options)
        for tile in bands(len(slopes), 1, most=_SLOPES_AT_A_TIME):
            sums = hough.slope_sums(pixels, slopes[tile], options.method, context.part(0))
            spread = _spread(sums, slopes[tile], width, height)
            spreads.append(spread)
            for band in bands(*sums.shape, most=1 << 18):
                row, column = np.divmod(
                    np.flatnonzero(np.abs(sums[band]) > int(least * spread * math.sqrt(min(width, height) / 2))),
                    sums.shape[1],
                )
                t, s = slopes[tile][band][row], column - (width - 1)
                heights = np.abs(sums[band][row, column]) / spread / np.sqrt(_chords(t, s, width, height))
                best = _distinct_peaks(heights, t, s, least)
                ends = geometry.to_picture(
                    soft.shape,
                    quadrant,
                    np.array([[0], [width - 1]]) + 0 * best,
                    np.array([s[best], s[best] + t[best]]),
                )
                found.append(np.column_stack([heights[best], np.transpose(ends, (2, 1, 0)).reshape(-1, 4)]))
            del sums  # before the next are made
        context.advance(1 / len(QUADRANTS))
    table = np.concatenate(found)
    white = _UNIT * 0.47  # the spread that white noise gives
    return table[np.argsort(-table[:, 0], kind="stable"), 1:].reshape(-1, 2, 2), float(
        np.median(spreads or [0])
    ) / white


def _wanted_slopes(shape: geometry.Shape, quadrant: str, options: LineOptions) -> Array:
    run = geometry.oriented_shape(shape, quadrant)[0] - 1
    slopes = np.arange(0, run + 1, 2)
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
    return max(robust_sigma(some[some != 0]), _UNIT / 8)


def _distinct_peaks(heights: Array, t: Array, s: Array, least: float) -> Array:
    """The highest cell from `least` on in each patch of the transform."""
    high = np.flatnonzero(heights >= least)
    high = high[np.argsort(-heights[high], kind="stable")]
    return high[np.unique((t[high] // 32 << 32) + (s[high] + t[high] // 2) // 8, return_index=True)[1]]


def _profiles(distances: Array, is_step: bool) -> tuple[Array, Array]:
    """A stroke's or a step's evidence across it, with a sum of squares of 1, and its derivative."""
    d = distances.astype(np.float32) / _SPREAD
    bell = np.exp(-d * d / 2) / math.sqrt(_SPREAD * math.sqrt(math.pi) * (0.5 if is_step else 0.75))
    return (
        (d * bell, (1 - d * d) * bell / _SPREAD) if is_step else ((1 - d * d) * bell, d * (d * d - 3) * bell / _SPREAD)
    )


def _judge(
    evidence: Array, explained: Array, scale: Scale, ends: Array, spread: float, shortest: float
) -> Array | None:
    """Fit a stroke and a step to the best stretch of a line, and keep the better if it passes the test."""
    steep = abs(ends[1, 1] - ends[0, 1]) > abs(ends[1, 0] - ends[0, 0])
    frame, ((u0, v0), (u1, v1)) = (evidence.T, ends[:, ::-1]) if steep else (evidence, ends)
    u = np.arange(frame.shape[1])
    v = v0 + (u - u0) * (v1 - v0) / (u1 - u0)
    u, v = u[(v > -1) & (v < len(frame))], v[(v > -1) & (v < len(frame))]
    # What crosses the line steeply takes nothing from it.
    taken, rivals = (
        explained.T if steep else explained,
        (_STEEP if steep else _FLAT) if abs(v1 - v0) < abs(u1 - u0) / 2 else _FLAT | _STEEP,
    )
    known = taken[np.rint(v).astype(int).clip(0, len(frame) - 1), u] & rivals == 0
    u, v = u[known], v[known]
    if len(u) < _SMALLEST / 2:
        return None
    rows = np.rint(v).astype(int) + _ACROSS
    inside = rows.clip(0, len(frame) - 1)
    values = frame[inside, u] * ((rows == inside) & (taken[inside, u] & rivals == 0)) / np.float32(_UNIT)
    noise = max(spread, 0.5)
    responses = (_profiles(rows - v, False)[0] * values).sum(axis=0)
    sign = 1 if responses.sum() > 0 else -1
    stretch = _best_stretch(sign * responses)
    if _surprise(sign * responses[stretch], noise) < scale.least_surprise / 2:
        return None

    # A stroke has dips of one depth on both its sides. A peak with one deep dip is the bright or dark side of a step.
    distances, heights = (rows - v)[:, stretch], sign * values[:, stretch]
    before, peak, after = (
        heights[np.abs(distances - at) <= reach].mean() for at, reach in ((-3, 1.5), (0, 0.75), (3, 1.5))
    )
    if before + after > 0.4 * peak:  # too broad for this scale: a thick stroke, or the shoulder of a soft step
        return None
    towards = 0 if abs(after - before) < 0.6 * peak else 1 if after < before else -1
    v, responses = _fit(rows, values, u, v + towards, stretch, towards != 0, -sign * towards or sign)
    stretch = _best_stretch(responses)
    u, v, responses = u[stretch], v[stretch], responses[stretch]
    surprise = _surprise(responses, noise)
    length = math.hypot(u[-1] - u[0], v[-1] - v[0]) * min(2 * len(u) / (u[-1] - u[0]), 1)  # if half of it is known
    if surprise < scale.least_surprise or length < shortest:
        return None
    piece = np.zeros(1, PIECE)
    piece["ends"] = scale.to_picture(np.array([[u[0], v[0]], [u[-1], v[-1]]])[:, :: -1 if steep else 1])
    if towards:
        piece["polarity"] = -sign * towards * (-1 if steep else 1)
    else:
        piece["sign"], piece["widths"] = sign, 2 * _SPREAD * scale.factor
    piece["weight"], piece["factor"] = len(u) / scale.factor, scale.factor
    piece["score"] = responses.sum() / math.sqrt(len(u)) / noise
    return piece


def _fit(
    rows: Array, values: Array, u: Array, v: Array, stretch: slice, is_step: bool, sign: int
) -> tuple[Array, Array]:
    """Move a line to where the profile fits the stretch best, and give it with each column's response."""
    places = (u - u[stretch].mean()) / u[stretch].std()
    for _ in range(4):
        profile, slope = _profiles(rows[:, stretch] - v[stretch], is_step)
        height = max(sign * float((profile * values[:, stretch]).sum(axis=0).mean()), 1e-3)
        moves = -sign * (slope * values[:, stretch]).sum(axis=0) / (height * (1.5 if is_step else 2.5) / _SPREAD**2)
        v = v + np.clip(moves.mean(), -0.5, 0.5) + np.clip((moves * places[stretch]).mean(), -0.3, 0.3) * places
    return v, sign * (_profiles(rows - v, is_step)[0] * values).sum(axis=0)


def _best_stretch(responses: Array) -> slice:
    """The columns whose sum is the most standard deviations, to a 32nd of the whole and then to one column."""
    totals = np.concatenate([[0], np.cumsum(responses, dtype=np.float64)])
    cuts = np.unique(np.linspace(0, len(responses), 33).astype(int))
    sizes = cuts - cuts[:, None]
    heights = np.where(sizes >= _SMALLEST // 2, (totals[cuts] - totals[cuts, None]) / np.sqrt(sizes.clip(1)), -np.inf)
    first, last = cuts[list(np.unravel_index(heights.argmax(), heights.shape))]
    gains = totals - np.arange(len(totals)) * (totals[last] - totals[first]) / (last - first) / 2
    middle = (first + last) // 2
    return slice(int(gains[: middle - 3].argmin()), middle + 4 + int(gains[middle + 4 :].argmax()))


def _surprise(responses: Array, noise: float) -> float:
    """Minus the logarithm of the chance of so large a sum: in the picture's noise, or the responses' own if larger."""
    if responses.sum() <= 0:
        return 0
    own = 0.0
    for size in _BLOCKS:
        if len(blocks := responses[: len(responses) // size * size].reshape(-1, size).sum(axis=1)) > 3:
            own = max(
                own, (len(blocks) - 1) / 2 * math.log1p(blocks.mean() ** 2 / max(blocks.var(), 1e-9))
            )  # Student's tail
    return min(own, float(responses.sum()) ** 2 / len(responses) / noise**2 / 2)

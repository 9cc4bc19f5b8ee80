"""Whether a peak of the faint search is a line: fit a stroke or a step to its best stretch, and apply the test.

Here `u` runs along the line's longer axis and `v` across, as in `trace`.
"""

import math
from typing import NamedTuple

import numpy as np

from fht2sp_cli.ops.lines import constants
from fht2sp_cli.ops.lines.old_evidence import FLAT, STEEP, UNIT, Evidence
from fht2sp_cli.ops.lines.picture import Scale
from fht2sp_cli.ops.lines.pieces import PIECE
from fht2sp_cli.resources.workspace import Array

_ACROSS = np.arange(-5, 6, dtype=np.int32)[:, None]  # rows, beyond which a profile has died away
_FITS = 4
_CUTS = 32  # parts of a line, in a first search for its best stretch
_FIRSTS, _LASTS = np.triu_indices(_CUTS + 1, 1)


class _Corridor(NamedTuple):
    """The columns `u` of a line, its heights `v` there, and [row, column] of the evidence and its distance from it."""

    u: Array
    v: Array
    distances: Array
    values: Array

    def part(self, columns: slice) -> "_Corridor":
        return _Corridor(*(each[..., columns] for each in self))

    def moved(self, by: Array) -> "_Corridor":
        return _Corridor(self.u, self.v + by, self.distances - by.astype(np.float32), self.values)

    def responses(self, is_step: bool) -> Array:
        """How much of a bright stroke, or of a step that rises with v, each column shows."""
        d, bell = _bell(self.distances, is_step)
        return np.einsum("ru,ru,ru->u", d if is_step else 1 - d * d, bell, self.values)


def judge(evidence: Evidence, scale: Scale, ends: Array, spread: float, shortest: float) -> Array | None:
    """The piece on the line through `ends`, if any. `spread` is the noise of long sums, over that of white noise."""
    (x0, y0), (x1, y1) = ends.tolist()
    steep = abs(y1 - y0) > abs(x1 - x0)
    corridor = _corridor(evidence, steep, *((y0, x0, y1, x1) if steep else (x0, y0, x1, y1)))
    if len(corridor.u) < constants.SHORTEST_FAINT:
        return None
    noise = max(spread, 0.5)
    responses = corridor.responses(is_step=False)
    sign = 1 if responses.sum() > 0 else -1
    stretch = _best_stretch(sign * responses)
    if not _is_surprising(sign * responses[stretch], noise, scale.least_surprise / 2):  # a fit will not double it
        return None
    if (towards := _side_of_step(corridor.part(stretch), sign)) is None:
        return None
    is_step, way = towards != 0, -sign * towards or sign
    corridor = _fit(corridor.moved(np.array(towards)), stretch, is_step, way)
    responses = way * corridor.responses(is_step)
    stretch = _best_stretch(responses)
    u, v, responses = corridor.u[stretch], corridor.v[stretch], responses[stretch]
    length = math.hypot(u[-1] - u[0], v[-1] - v[0]) * min(2 * len(u) / (u[-1] - u[0]), 1)  # if half of it is known
    if length < shortest or not _is_surprising(responses, noise, scale.least_surprise):
        return None
    piece = np.zeros(1, PIECE)
    piece["ends"] = scale.to_picture(np.array([[u[0], v[0]], [u[-1], v[-1]]])[:, :: -1 if steep else 1])
    if is_step:
        piece["polarity"] = -way if steep else way
    else:
        piece["sign"], piece["widths"] = sign, 2 * constants.LENS * scale.factor
    piece["weight"], piece["factor"] = len(u) / scale.factor, scale.factor
    piece["score"] = responses.sum() / math.sqrt(len(u)) / noise
    return piece


def _corridor(evidence: Evidence, steep: bool, u0: float, v0: float, u1: float, v1: float) -> _Corridor:
    """The evidence along a line, in the columns where it is inside the picture and not yet explained."""
    height, width = evidence.values.shape
    (columns, along), (rows, across) = ((height, width), (width, 1)) if steep else ((width, 1), (height, width))
    # What crosses the line steeply takes nothing from it.
    rivals = (STEEP if steep else FLAT) if abs(v1 - v0) < abs(u1 - u0) / 2 else FLAT | STEEP
    u = np.arange(columns)
    v = v0 + (u - u0) * ((v1 - v0) / (u1 - u0))
    middle = np.rint(v).astype(np.intp)
    explained = evidence.explained.take(u * along + np.minimum(np.maximum(middle, 0), rows - 1) * across)
    u = np.flatnonzero((v > -1) & (v < rows) & (explained & rivals == 0))
    v, middle = v[u], middle[u]
    places = u * along + middle * across + _ACROSS * across
    known = (middle >= -_ACROSS) & (middle < rows - _ACROSS)
    known &= evidence.explained.take(places, mode="clip") & rivals == 0
    values = (evidence.values.take(places, mode="clip") * known) * np.float32(1 / UNIT)
    return _Corridor(u, v, (middle - v).astype(np.float32) + _ACROSS.astype(np.float32), values)


def _side_of_step(corridor: _Corridor, sign: int) -> int | None:
    """0 for a stroke, which has dips of one depth on both sides. A peak with one deep dip is the bright or the dark
    side of a step, and the answer is the way to it. None for a peak that is too broad for this scale."""
    before, peak, after = (
        sign * float(corridor.values[near].sum()) / np.count_nonzero(near)
        for near in (np.abs(corridor.distances - at) <= reach for at, reach in ((-3, 1.5), (0, 0.75), (3, 1.5)))
    )
    if before + after > constants.BROAD * peak:
        return None
    return 0 if abs(after - before) < constants.LOPSIDED * peak else 1 if after < before else -1


def _bell(distances: Array, is_step: bool) -> tuple[Array, Array]:
    """Distances d in units of the blur, and a Gaussian of them. Times d it is a step's evidence, and times 1 - d² a
    stroke's, with a sum of squares of 1."""
    d = distances * np.float32(1 / constants.LENS)
    size = math.sqrt(constants.LENS * math.sqrt(math.pi) * (0.5 if is_step else 0.75))
    return d, np.exp(d * d * np.float32(-0.5) - np.float32(math.log(size)))


def _fit(corridor: _Corridor, stretch: slice, is_step: bool, sign: int) -> _Corridor:
    """Move a line to where the profile fits the stretch best, by a few steps of Gauss and Newton."""
    part = corridor.part(stretch)
    count = len(part.u)
    places = corridor.u - part.u.sum() / count
    places /= math.sqrt(places[stretch] @ places[stretch] / count)
    shift = turn = 0.0
    for _ in range(_FITS):
        d, bell = _bell(part.distances - (shift + turn * places[stretch]).astype(np.float32), is_step)
        bell *= part.values
        dip = 1 - d * d
        profile, slope = (d, dip) if is_step else (dip, d * (-2 - dip))
        height = max(sign * float(np.vdot(profile, bell)) / count, 1e-3)
        moves = np.einsum("ru,ru->u", slope, bell) * (-sign * constants.LENS / height / (1.5 if is_step else 2.5))
        shift += min(max(float(moves.sum()) / count, -0.5), 0.5)
        turn += min(max(float(moves @ places[stretch]) / count, -0.3), 0.3)
    return corridor.moved(shift + turn * places)


def _best_stretch(responses: Array) -> slice:
    """The columns whose sum is the most standard deviations: first to a part of the whole, then to one column."""
    totals = np.zeros(len(responses) + 1)
    np.cumsum(responses, dtype=np.float64, out=totals[1:])
    firsts, lasts = _FIRSTS * len(responses) // _CUTS, _LASTS * len(responses) // _CUTS
    long = lasts - firsts >= constants.SHORTEST_FAINT
    firsts, lasts = firsts[long], lasts[long]
    best = ((totals[lasts] - totals[firsts]) / np.sqrt(lasts - firsts)).argmax()
    first, last = int(firsts[best]), int(lasts[best])
    gains = totals - np.arange(len(totals)) * ((totals[last] - totals[first]) / (last - first) / 2)
    middle = (first + last) // 2
    return slice(int(gains[: middle - 3].argmin()), middle + 4 + int(gains[middle + 4 :].argmax()))


def _is_surprising(responses: Array, noise: float, least: float) -> bool:
    """Whether so large a sum has a chance below e^-least, both in the picture's noise and in the responses' own."""
    total = float(responses.sum())
    if total <= 0 or (total / noise) ** 2 / len(responses) / 2 < least:
        return False
    for size in constants.BLOCKS:
        if (count := len(responses) // size) > 3:
            blocks = responses[: count * size].reshape(count, size) @ np.ones(size)
            mean = blocks.sum() / count
            variance = max(blocks @ blocks / count - mean**2, 1e-9)
            if (count - 1) / 2 * math.log1p(mean**2 / variance) >= least:  # Student's tail
                return True
    return False

"""From a candidate to a line, or to nothing: follow it on the pixels, and check that it looks like a line."""

import math
from dataclasses import replace

import numpy as np

from fht2sp_cli.engine.runner import Array
from fht2sp_cli.geometry import Shape
from fht2sp_cli.lines import fit
from fht2sp_cli.lines.candidates import Candidate
from fht2sp_cli.lines.noise import Noise
from fht2sp_cli.lines.pyramid import Level
from fht2sp_cli.lines.segments import Explained, Segment
from fht2sp_cli.lines.strips import Strip, positions, sample, smoothed

_RADIUS = 6  # of a strip, in pixels of its level, like the other distances here
_BLUR = 1.2
_MOST_STEPS = 8
_SETTLED = 0.15
_UPKEEP = 0.4  # the share of a line's contrast that a further stretch must have to belong to it
_BALANCE = 0.25  # the least ratio of the drops to the two flanks; a step has none on one side
_SHARPNESS = 1.3  # the least ratio of the drop to a flank and the further drop beyond it
_SAG = 0.5  # allowed between the middle of a line and its chord, with this share of its length:
_SAG_SHARE = 0.006
_WIDEST_STROKE = 24  # between two edges
_SLENDERNESS = 5  # a stroke's least length over its width


def verify(candidate: Candidate, level: Level, shape: Shape, noise: Noise, explained: Explained) -> Segment | None:
    """The candidate's line with its width and score, if it is one without the pixels that are explained."""
    segment = candidate.segment
    if explained.segments and not candidate.chance.passes(candidate.trace * explained.free(segment, candidate.along)):
        return None
    if (followed := _follow(segment, level, shape, explained)) is None:
        return None
    segment, strip = followed
    if len(strip.along) < 0.7 * candidate.chance.lengths[0] or explained.repeats(segment):
        return None
    profile = strip.values.mean(0)
    if not _is_ridge(profile, noise.faintest) or _is_bent(segment, strip):
        return None
    width, contrast = _cross_section(profile)
    # The sum along a stroke that fills `width` columns, against the noise of the same sum.
    score = contrast * math.sqrt(len(strip.along) * (width if segment.sign else 0.5)) * level.factor / noise.sigma
    segment = replace(segment, width=width * level.factor, score=score)
    segment = segment if segment.sign else _as_stroke(segment, level, strip.along, noise)
    return None if explained.repeats(segment) else segment


def _follow(segment: Segment, level: Level, shape: Shape, explained: Explained) -> tuple[Segment, Strip] | None:
    """Fit the segment and find its ends, in turns. Gives it with the strip of its unexplained pixels."""
    for _ in range(_MOST_STEPS):
        first, last = segment.chord(shape)
        spare = segment.length + 8 * level.factor
        along = positions(max(first, segment.start - spare), min(last, segment.stop + spare), level.factor)
        strip, free = Strip.beside(level, segment, along, _RADIUS), explained.free(segment, along)
        known = free & (along >= segment.start) & (along <= segment.stop)
        if (extent := _extent(strip.values, known, free)) is None:
            return None
        before, segment = segment, replace(segment, start=float(along[extent[0]]), stop=float(along[extent[1]]))
        own = free & (along >= segment.start) & (along <= segment.stop)
        if 3 * own.sum() < extent[1] - extent[0]:
            return None
        if (moved := fit.step(segment, strip[own], level.factor, _BLUR)) is None:
            return None
        segment, distance = moved
        if distance < _SETTLED and segment.length < 1.5 * before.length:
            break
    return (segment, strip[own]) if distance < 3 * _SETTLED else None


def _flanks(values: Array) -> tuple[Array, Array]:
    return values[..., _RADIUS - 3 : _RADIUS - 1].mean(-1), values[..., _RADIUS + 2 : _RADIUS + 4].mean(-1)


def _extent(values: Array, known: Array, free: Array) -> tuple[int, int] | None:
    """The first and last row of the run that best keeps up the contrast of the `known` rows, and overlaps them."""
    if known.sum() < 4:
        return None
    left, right = _flanks(values)
    contrast = values[:, _RADIUS] - (left + right) / 2
    # One flank far below the other is a step, and none of the line.
    contrast -= np.maximum(np.abs(smoothed(left - right, 9)) / 2 - np.abs(smoothed(contrast, 9)) / 2, 0)
    limit = 2 * np.quantile(np.abs(contrast[known]), 0.9)
    contrast = contrast.clip(-limit, limit)
    if (typical := contrast[known].mean()) <= 0:
        return None
    gains = np.concatenate([[0], np.cumsum(np.where(free, contrast - _UPKEEP * typical, -1e-3 * typical))])
    earliest, latest = np.flatnonzero(known)[[0, -1]]
    lows = np.minimum.accumulate(np.where(np.arange(len(gains)) <= latest, gains, np.inf))
    last = int((gains - lows)[earliest + 1 :].argmax() + earliest)
    return int(gains[: min(last, latest) + 1].argmin()), last


def _is_ridge(profile: Array, faintest: float) -> bool:
    """Whether the mean cross-section falls to both sides, and then levels out."""
    flanks = np.array(_flanks(profile))
    drops, further = profile[_RADIUS] - flanks, flanks - (profile[:2].mean(), profile[-2:].mean())
    return bool(drops.min() > max(_BALANCE * drops.max(), faintest) and (drops > _SHARPNESS * further).all())


def _is_bent(segment: Segment, strip: Strip) -> bool:
    if (rows := fit.pull(segment, strip, _BLUR)) is None:
        return True
    coefficients, errors = rows.polynomial(2)
    return bool(abs(coefficients[2]) > _SAG + _SAG_SHARE * segment.length / segment.factor + 2 * errors[2])


def _cross_section(profile: Array) -> tuple[float, float]:
    """The ridge's width at half its height, and that height over its background."""
    sides = profile[_RADIUS::-1], profile[_RADIUS:]
    backgrounds = [side[2:5].mean() if side[2] <= side[3] else side[3:5].mean() for side in sides]
    width = 0.0
    for side, background in zip(sides, backgrounds, strict=True):
        half = (side[0] + min(background, side[2:4].mean())) / 2
        below = int((side < half).argmax())
        width += below - (half - side[below]) / (side[below - 1] - side[below])
    return float(width), float(max(profile[_RADIUS] - np.mean(backgrounds), 0))


def _as_stroke(edge: Segment, level: Level, along: Array, noise: Noise) -> Segment:
    """The stroke that this edge is one side of, if an opposite edge runs beside it all the way; else the edge."""
    widest = int(min(_WIDEST_STROKE, edge.length / level.factor / _SLENDERNESS))
    reach = widest + 2
    values, _ = sample(level, edge, along[:: len(along) // 96 + 1], np.arange(-reach - 1, reach + 2))
    parts = np.array([part.mean(0) for part in np.array_split(values[:, 2:] - values[:, :-2], 3)])
    sign = 1 if parts[:, reach].sum() > 0 else -1
    parts *= sign
    gradient, own = parts.mean(0), parts[:, reach]
    opposite = (parts < -0.5 * own[:, None]).all(0) & (gradient > -2.5 * gradient[reach])
    opposite[1:-1] &= (gradient[1:-1] <= gradient[:-2]) & (gradient[1:-1] <= gradient[2:])
    offsets = np.flatnonzero(opposite[1:-1]) + 1 - reach
    if own.min() < 0.3 * own.max() or not offsets.size:
        return edge
    nearest = int(offsets[np.abs(offsets).argmin()])
    before, at, after = gradient[reach + nearest - 1 : reach + nearest + 2]
    offset = float(nearest + (before - after) / (2 * (before - 2 * at + after) or 1)) * level.factor
    stroke = edge.moved(offset / 2, offset / 2)
    width = abs(offset) + edge.width
    return replace(stroke, sign=sign if offset > 0 else -sign, width=width, score=edge.score * math.sqrt(2))

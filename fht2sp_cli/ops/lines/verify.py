"""From a candidate to a line, or to nothing: follow it on the pixels, and check that it looks like a line."""

import math
from dataclasses import replace

import numpy as np

from fht2sp_cli.ops.lines import fit
from fht2sp_cli.ops.lines.noise import Noise
from fht2sp_cli.ops.lines.pyramid import Level, Pyramid
from fht2sp_cli.ops.lines.segments import Explained, Segment
from fht2sp_cli.ops.lines.strips import Strip, positions, quantile, sample, smoothed
from fht2sp_cli.resources.workspace import Array

_RADIUS = 6  # of a strip, in pixels of its level, like the other distances here
_BLUR = 1.2
_MOST_STEPS = 6
_SETTLED = 0.15
_UPKEEP = 0.4  # the share of a line's contrast that a further stretch must have to belong to it
_BALANCE = 0.25  # the least ratio of the drops to the two flanks; a step has none on one side
_SHARPNESS = 1.3  # the least ratio of the drop to a flank and the further drop beyond it
_SAG = 0.5  # allowed between the middle of a line and its chord, with this share of its length:
_SAG_SHARE = 0.006
_PARTS, _MOST_GAPS = 12, 2
_BREAKS = 0.1  # the share of a solid line that may be weak
_RUN = 4  # rows, over which clutter is averaged
_MEDIAN_SIZE = 0.6745  # of a standard Gaussian
_LEAST_STRENGTH = 8.5  # the best of the millions of stretches in sparse noise can reach 7
_TINY = 1024  # pixels: there are few stretches then, and the line itself counts in the measured noise
_LEAST_SCORE = 6
_HOPELESS = 2  # a score from which no fit leads to a line
_TEXTURE_SCORE = 4.5  # more for each unit of texture, and more again for a line that is not long:
_LONG = 3  # times the least length
_FEW_ROWS = 128
_LEAST_BACKGROUND = 0.35  # the share of a strip's width


def verify(
    candidate: Segment, shortest: float, level: Level, pyramid: Pyramid, noise: Noise, explained: Explained
) -> Segment | None:
    """The candidate's line with its width and score, if it is one without the pixels that are explained."""
    sigma = noise.sigma / level.factor
    if (followed := _follow(candidate, shortest, level, sigma, explained)) is None:
        return None
    segment, strip = followed
    profile = strip.values.mean(0)
    if not _is_ridge(profile, noise.faintest) or _is_patchy(strip) or _is_bent(segment, strip):
        return None
    width, contrast = _cross_section(profile)
    # The sum along a stroke that fills `width` columns, over the root of the number of its pixels.
    total = contrast * math.sqrt(len(strip.along) * (width if segment.sign else 0.5))
    if total < _LEAST_STRENGTH * sigma and pyramid.picture.pixels.size > _TINY:
        return None
    score = total / max(sigma, _clutter(strip))
    # Texture is full of short, weak lines, which are real but not what anyone is looking for.
    if score < _LEAST_SCORE + _TEXTURE_SCORE * (noise.texture - 1) * max(_LONG * shortest / segment.length, 1):
        return None
    solid = quantile(strip.values[:, _RADIUS], _BREAKS) > profile[_RADIUS] - contrast / 3 - 1.5 * sigma
    segment = replace(segment, width=width * level.factor, solid=bool(solid), strength=total / sigma, score=score)
    return None if explained.repeats(segment) or _is_gap(segment, strip, pyramid, noise) else segment


def _follow(
    segment: Segment, shortest: float, level: Level, sigma: float, explained: Explained
) -> tuple[Segment, Strip] | None:
    """Fit the segment and find its ends, in turns. Gives it with the strip of its unexplained pixels."""
    shape = tuple(side * level.factor for side in level.pixels.shape)
    for _ in range(_MOST_STEPS):
        first, last = segment.chord(shape)
        spare = segment.length + 8 * level.factor
        along = positions(max(first, segment.start - spare), min(last, segment.stop + spare), level.factor)
        if len(along) < 4:
            return None
        strip, free = Strip.beside(level, segment, along, _RADIUS), explained.free(segment, along)
        known = free & (along >= segment.start) & (along <= segment.stop)
        if (extent := _extent(strip.values, known, free, sigma)) is None:
            return None
        before, segment = segment, replace(segment, start=float(along[extent[0]]), stop=float(along[extent[1]]))
        own = free & (along >= segment.start) & (along <= segment.stop)
        if 3 * own.sum() < extent[1] - extent[0] or segment.length < 0.85 * shortest:
            return None
        if (moved := fit.step(segment, strip[own], level.factor, _BLUR)) is None:
            return None
        segment, distance = moved
        if distance < _SETTLED and segment.length < 1.5 * before.length:
            break
    return (segment, strip[own]) if distance < 3 * _SETTLED else None


def _flanks(values: Array) -> tuple[Array, Array]:
    """The background 2 and 3 pixels to the left, and to the right."""
    columns = values.T
    return (columns[_RADIUS - 3] + columns[_RADIUS - 2]) / 2, (columns[_RADIUS + 2] + columns[_RADIUS + 3]) / 2


def _contrast(values: Array) -> Array:
    return values[:, _RADIUS] - sum(_flanks(values)) / 2


def _extent(values: Array, known: Array, free: Array, sigma: float) -> tuple[int, int] | None:
    """The first and last row of the run that best keeps up the contrast of the `known` rows, and overlaps them."""
    if known.sum() < 4:
        return None
    left, right = _flanks(values)
    contrast = values[:, _RADIUS] - (left + right) / 2
    # One flank far below the other is a step, and none of the line.
    contrast -= np.maximum(np.abs(smoothed(left - right, 9)) / 2 - np.abs(smoothed(contrast, 9)) / 2, 0)
    limit = 2 * quantile(np.abs(contrast[known]), 0.9)
    contrast = contrast.clip(-limit, limit)
    if (typical := contrast[known].mean()) * math.sqrt(known.sum()) <= _HOPELESS * sigma:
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


def _is_patchy(strip: Strip) -> bool:
    """Whether a few separate things make the line. A dashed line has many, spread evenly."""
    contrast = _contrast(strip.values)
    parts = _part_means(contrast, min(_PARTS, len(contrast)))
    noise = quantile(np.abs(np.diff(strip.values[:, [0, -1]], axis=0)), 0.5) * math.sqrt(len(parts) / len(contrast))
    return bool(np.count_nonzero(parts < _UPKEEP * contrast.mean() - noise) > _MOST_GAPS)


def _part_means(values: Array, count: int) -> Array:
    cuts = np.arange(count + 1) * len(values) // count
    return (np.add.reduceat(values, cuts[:-1]).T / np.diff(cuts)).T


def _clutter(strip: Strip) -> float:
    """The standard deviation of the white noise that would be as busy as the line's busier side.

    It is measured where the line has its contrast: letters that happen to line up have others beside them.
    What crosses the whole strip alike, and what runs along it, does not count.
    """
    count = max(len(strip.along) // _RUN, 2)
    runs = _part_means(strip.values, count)
    twists = np.abs(np.diff(runs[:, [0, 1, -1, -2]] - runs[:, [2, 3, -3, -4]], axis=0)) / 2
    contrast = _contrast(runs).clip(0)
    weights = (contrast[1:] + contrast[:-1]).repeat(2)
    medians = []
    for side in twists[:, :2].ravel(), twists[:, 2:].ravel():
        order = side.argsort()
        medians.append(side[order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]])
    return float(max(medians)) / _MEDIAN_SIZE * math.sqrt(len(strip.along) / count)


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


def _is_gap(stroke: Segment, strip: Strip, pyramid: Pyramid, noise: Noise) -> bool:
    """Whether a stroke is mere background, between two lines of the other kind or between one and the border."""
    if not stroke.sign:
        return False
    profile = strip.values.mean(0)
    top, flank = profile[_RADIUS], max(_flanks(profile))
    half = (top + flank) / 2

    def is_low(level: Level, radius: int) -> tuple[Array, Array]:
        """For each offset within `radius`: whether the picture is well below the stroke, and how far inside it is."""
        reach = radius * stroke.factor // level.factor
        along = strip.along[:: len(strip.along) // _FEW_ROWS + 1]
        values, inside = sample(level, stroke, along, np.arange(-reach, reach + 1))
        return stroke.sign * values.mean(0) < half, inside.mean(0)

    if noise.background is not None and abs(top - stroke.sign * noise.background) < (top - flank) / 3:
        # It has the background's value, so it is a line only on a wide patch of something else.
        low, inside = is_low(pyramid.finest_within(stroke.factor), 2 * _RADIUS)
        sides = np.abs(np.arange(len(low)) - 2 * _RADIUS) > 3
        return not (low[sides].all() and inside.min() > 0.5)
    if min(profile[:3].max(), profile[-3:].max()) < half:
        return False
    finer = pyramid.finest_within(max(stroke.factor / 4, pyramid.levels[0].factor))
    return bool(is_low(finer, _RADIUS)[0].mean() < _LEAST_BACKGROUND)

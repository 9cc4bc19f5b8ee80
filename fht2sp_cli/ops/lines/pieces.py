"""Pieces: the straight stretches that were found, how two steps become a stroke, and how far each stands out."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.ops.lines import constants
from fht2sp_cli.ops.lines.picture import Scale
from fht2sp_cli.resources.workspace import Array, bands

PIECE = np.dtype(
    [
        ("ends", "f8", (2, 2)),  # [end, (x, y)] in the picture
        ("widths", "f8", 2),  # of a stroke, at each end
        ("sign", "i1"),  # 1 for a bright stroke, -1 for a dark one, and 0 for a step
        ("polarity", "f8"),  # of a step, as `trace` gives it
        ("weight", "f8"),  # in a fit
        ("factor", "f8"),  # of the scale that showed it
        ("score", "f8"),
    ]
)

_THINNEST = 2.2  # pixels between the two steps of a line that has no width of its own, after the blur
_ALONG = 32  # places at which a piece is measured
# One in each equal part, but at no steady pace, which some dashes would keep step with.
_SHARES = ((np.arange(_ALONG) + (np.arange(_ALONG) ** 2 * 0.618034 + 0.5) % 1) / _ALONG).astype(np.float32)
_INSIDE = np.linspace(-1, 1, 7)  # places across a stroke, in half widths
_BESIDE = np.array([1.5, 2.75, 4.0])  # and beyond each of its sides, in pixels
_TYPICAL_GAP = 1.02  # between two values of standard Gaussian noise


def lengths(pieces: Array) -> Array:
    return np.hypot(*(pieces["ends"][:, 1] - pieces["ends"][:, 0]).T)


def axes_of(pieces: Array) -> tuple[Array, Array]:
    """Unit vectors along each piece, and to its right as the picture is shown."""
    along = (pieces["ends"][:, 1] - pieces["ends"][:, 0]) / lengths(pieces)[:, None]
    return along, along[:, ::-1] * (-1, 1)


class Pairs(NamedTuple):
    """Pieces `other` beside pieces `base`: their ends [pair, end] along the base from its start, and to its right."""

    base: Array
    other: Array
    along: Array
    across: Array

    def where(self, kept: Array) -> "Pairs":
        return Pairs(*(part[kept] for part in self))


def parallel_pairs(bases: Array, others: Array, reach: float, beyond: float = math.inf) -> Pairs:
    """All pairs of about one direction in which the other's middle is within `reach` of the base's line,
    and the two are no more than `beyond` apart along it."""
    (along, right), starts = axes_of(bases), bases["ends"][:, 0]
    middles = np.column_stack([others["ends"].mean(axis=1), np.ones(len(others))]).T.astype(np.float32)
    lines = np.column_stack([right, -(right * starts).sum(axis=1)]).astype(np.float32)
    directions, halves, sizes = axes_of(others)[0], lengths(others) / 2, lengths(bases)
    found = [np.empty((2, 0), np.intp)]
    for band in bands(len(bases), len(others)):
        base, other = np.divmod(np.flatnonzero(np.abs(lines[band] @ middles) <= reach), max(len(others), 1))
        base += band.start
        kept = np.abs(np.einsum("ij,ij->i", right[base], directions[other])) <= math.sin(math.radians(constants.TURN))
        base, other = base[kept], other[kept]
        at = np.einsum("ij,ij->i", middles[:2, other].T - starts[base], along[base])
        kept = (at + halves[other] >= -beyond) & (at - halves[other] <= sizes[base] + beyond)
        found.append(np.array([base[kept], other[kept]]))
    base, other = np.concatenate(found, axis=1)
    relative = others["ends"][other] - starts[base, None]
    return Pairs(
        base, other, np.einsum("pej,pj->pe", relative, along[base]), np.einsum("pej,pj->pe", relative, right[base])
    )


def strokes_and_steps(steps: Array, picture: Scale, lenient: bool) -> Array:
    """Replace steps that face each other by the strokes between them, the narrowest first.

    If `lenient`, as when strokes are asked for, a wide one is taken as readily as a thin one.
    """
    widest = max(constants.WIDEST, constants.WIDEST_SHARE * max(picture.pixels.shape))
    steps = _with_border_strokes(steps, picture.pixels.shape)
    sizes, (along, right) = lengths(steps), axes_of(steps)
    pairs = parallel_pairs(steps, steps, widest, 0)
    base, other = pairs.base, pairs.other
    facing = steps["polarity"][base] * steps["polarity"][other] * np.sign(pairs.along[:, 1] - pairs.along[:, 0]) < -0.25
    pairs = pairs.where(facing & ((sizes[base] > sizes[other]) | ((sizes[base] == sizes[other]) & (base < other))))
    base, other = pairs.base, pairs.other

    shared = np.sort(pairs.along, axis=1).clip(0, sizes[base, None])  # [pair, end], along the base
    share = (shared - pairs.along[:, :1]) / np.diff(pairs.along)  # the same, as parts of the other
    gaps = pairs.across[:, :1] + share * np.diff(pairs.across)
    strokes = np.zeros(len(base), PIECE)
    strokes["ends"] = (
        steps["ends"][base, :1] + shared[..., None] * along[base, None] + gaps[..., None] / 2 * right[base, None]
    )
    strokes["widths"], strokes["sign"] = np.abs(gaps), np.sign(steps["polarity"][base] * gaps.sum(axis=1))
    strokes["factor"] = np.maximum(steps["factor"][base], steps["factor"][other])
    strokes["weight"] = 2 * steps["weight"][other] * np.abs(np.diff(share)[:, 0])
    widths = np.abs(gaps).mean(axis=1)
    possible = np.flatnonzero(
        (np.diff(shared)[:, 0] >= np.maximum(constants.SLENDER * widths, 4)) & (gaps.prod(axis=1) > 0)
    )
    profiles = _Profiles(strokes[possible], picture)
    thin = lenient | (widths[possible] <= constants.THIN * strokes["factor"][possible])
    possible = possible[profiles.likeness(thin) >= np.where(thin, constants.ALIKE["thin"], constants.ALIKE["wide"])]

    spans = np.stack([shared, np.sort(share, axis=1) * sizes[other, None]], axis=1)
    possible = possible[np.argsort(widths[possible], kind="stable")]
    chosen, used = _choose(possible, pairs, spans)
    if not lenient and 2 * lengths(strokes[chosen]).sum() < constants.DRAWING * sizes.sum():
        thin = strokes["widths"][possible].max(axis=1) <= constants.THIN * strokes["factor"][possible]
        chosen, used = _choose(possible[thin], pairs, spans)
    return np.concatenate([strokes[chosen], _with_lone_sides(_left_over(steps, used), picture)])


def _with_lone_sides(steps: Array, picture: Scale) -> Array:
    """A step with the same ground on both sides is one side of a thin stroke, whose other side just failed the test."""
    lone = np.flatnonzero((steps["sign"] == 0) & (np.abs(steps["polarity"]) > 0.5))
    lone = lone[lengths(steps[lone]) >= 4 * constants.SHORTEST]  # a short one would not be listed for it
    for sign in (1, -1):
        strokes = steps[lone]
        strokes["sign"], strokes["widths"] = sign, _THINNEST * strokes["factor"][:, None]
        towards = axes_of(strokes)[1] * (sign * np.sign(strokes["polarity"]))[:, None]
        strokes["ends"] += towards[:, None] * strokes["widths"][..., None] / 2
        alike = _Profiles(strokes, picture).likeness(np.ones(len(lone), bool)) >= constants.ALIKE["wide"]
        steps[lone[alike]], lone = strokes[alike], lone[~alike]
    return steps


def _choose(order: Array, pairs: Pairs, spans: Array) -> tuple[list[int], dict[int, list[tuple[float, float]]]]:
    """The pairs whose `spans` [pair, side, end] no earlier one has used, and what is used of each step."""
    used: dict[int, list[tuple[float, float]]] = {}
    chosen = []
    steps = np.column_stack([pairs.base, pairs.other])[order]
    for pair, both, spanned in zip(order.tolist(), steps.tolist(), spans[order].tolist(), strict=True):
        sides = list(zip(both, spanned, strict=True))
        if all(
            step not in used or _overlap(used[step], start, stop) < (stop - start) / 2 for step, (start, stop) in sides
        ):
            chosen.append(pair)
            for step, (start, stop) in sides:
                used.setdefault(step, []).append((start, stop))
    return chosen, used


def _with_border_strokes(steps: Array, shape: geometry.Shape) -> Array:
    """A step in the outermost row is the one side of a stroke there that the picture shows."""
    steps = steps.copy()
    right = axes_of(steps)[1]
    for axis, place, outwards in (0, 0, -1), (1, 0, -1), (0, shape[1] - 1, 1), (1, shape[0] - 1, 1):
        on = (np.abs(steps["ends"][..., axis] - place) < 0.75).all(axis=1) & (np.abs(steps["polarity"]) > 0.5)
        steps["sign"][on] = np.sign(steps["polarity"][on] * right[on, axis] * outwards)
    return steps


def _overlap(spans: Iterable[tuple[float, float]], start: float, stop: float) -> float:
    return sum(max(min(stop, last) - max(start, first), 0) for first, last in spans)


def _left_over(steps: Array, used: Mapping[int, list[tuple[float, float]]]) -> Array:
    """The steps without their used spans."""
    sizes = lengths(steps)
    parts = [(step, 0.0, size) for step, size in enumerate(sizes.tolist()) if step not in used]
    for step, spans in used.items():
        start = 0.0
        for first, last in sorted([*spans, (sizes[step], sizes[step])]):
            if first - start >= constants.SHORTEST * steps["factor"][step]:
                parts.append((step, start, first))
            start = max(start, last)
    table = np.array(parts).reshape(-1, 3)
    which = table[:, 0].astype(np.intp)
    rest, shares = steps[which], table[:, 1:] / sizes[which, None]
    rest["ends"] = rest["ends"][:, :1] + shares[..., None] * np.diff(rest["ends"], axis=1)
    rest["weight"] *= np.diff(shares)[:, 0]
    rest["widths"][rest["sign"] != 0] = _THINNEST  # along the border
    return rest


def scores(pieces: Array, picture: Scale, sigma: float, coarsest: int) -> Array:
    """How far each piece stands out, in standard deviations of the noise, or of the clutter beside it if more.

    A piece that has a score, from a sum of clipped evidence, keeps it unless it is plain to see, as dashes are.
    Beyond the `coarsest` scale at which sharp steps were sought it always does, as it is a row of other things.
    """
    if not len(pieces):
        return np.empty(0)
    parts = [_Profiles(pieces[band], picture).measures() for band in bands(len(pieces), _ALONG * 16)]
    contrasts, widths, clutter, rises = np.concatenate(parts, axis=1)
    clutter /= 1.25  # so few values often give a fifth too much, which must not replace the noise
    # Where lines have clutter in proportion to their contrast, as in a photograph, none is taken to have much less.
    shares = np.sort((np.sqrt((clutter**2 - sigma**2).clip(0)) / contrasts.clip(sigma))[contrasts > sigma])
    typical = shares[(len(shares) - 1) // 3] if len(shares) else 0
    plain = (pieces["score"] == 0) | ((contrasts > constants.CLIP / 1.5 * sigma) & (pieces["factor"] <= coarsest))
    measured = (
        contrasts * np.sqrt(widths * lengths(pieces)) / np.maximum(np.maximum(clutter, typical * contrasts), sigma)
    )
    is_terrace = contrasts < 1.25 * picture.rounding
    # Clipping leaves a faint stroke on each shoulder of a soft step.
    is_shoulder = (pieces["score"] > 0) & (pieces["sign"] != 0) & (rises > np.maximum(1.5 * contrasts, sigma))
    return np.where(plain, np.maximum(measured, pieces["score"]), pieces["score"]) * ~(is_terrace | is_shoulder)


class _Profiles:
    """The pixels across each piece, at some places along it."""

    def __init__(self, pieces: Array, picture: Scale) -> None:
        self._pieces = pieces
        ends, widths, factors = (pieces[name].astype(np.float32) for name in ("ends", "widths", "factor"))
        halves = (widths[:, :1] + _SHARES * np.diff(widths))[:, None] / 2  # [piece, 1, place]
        spacing = np.maximum(halves / 4, factors[:, None, None])
        beside = halves + _BESIDE.astype(np.float32)[:, None] * spacing
        inside = (_INSIDE[:, None] + (_SHARES * 7 % 1 - 0.5) / 3).astype(np.float32) * halves * (pieces["sign"].any())
        offsets = np.concatenate([-beside, beside, inside], axis=1)
        right = axes_of(pieces)[1].astype(np.float32)
        height, width = picture.pixels.shape
        x, y = (
            (
                (ends[:, :1, axis] + 0.5 + _SHARES * np.diff(ends[..., axis]))[:, None]
                + offsets * right[:, axis, None, None]
            )
            for axis in (0, 1)
        )
        values = picture.pixels.take(
            y.clip(0, height - 1).astype(np.intp) * width + x.clip(0, width - 1).astype(np.intp)
        )
        # What lies outside the picture or under the mask is taken to be like the other side.
        unknown = np.isnan(values[:, :6]) | ((x < 0) | (x >= width) | (y < 0) | (y >= height))[:, :6]
        values[:, :6] = np.where(unknown, np.roll(values[:, :6], 3, axis=1), values[:, :6])
        values = np.nan_to_num(values, copy=False)
        self._left, self._right, self._inside = values[:, :3], values[:, 3:6], values[:, 6:]

    def likeness(self, thin: Array) -> Array:
        """The least of a stroke's contrasts over the greatest. A wide one must be plain, and have plain ground."""
        core = _typical(self._inside[:, 2:5])
        grounds = _typical(np.concatenate([self._left, self._right], axis=1))
        contrasts = (core[:, :, None] - grounds[:, None]) * self._pieces["sign"][:, None, None]
        nearest = contrasts[:, 1, ::3]
        least = np.where(thin, nearest.min(axis=1), contrasts.min(axis=(1, 2)))
        return least / np.where(thin, nearest.max(axis=1), contrasts.max(axis=(1, 2))).clip(1e-30)

    def measures(self) -> Array:
        """Each piece's contrast, the width in pixels that has it, the clutter beside it, and the rise across it."""
        pieces, ground = self._pieces, (self._left.mean(axis=1) + self._right.mean(axis=1)) / 2
        rises = self._right[:, 0] - self._left[:, 0]
        steps = np.abs(_typical(np.where(np.abs(pieces["polarity"][:, None]) > 0.5, rises, np.abs(rises))))
        across = (_typical(self._inside - ground[:, None]) * pieces["sign"][:, None]).clip(1e-30)
        filled = across.sum(axis=1) / across.max(axis=1) * pieces["widths"].mean(axis=1) / (len(_INSIDE) - 1)
        gaps = np.stack([self._left[:, 0] - self._left[:, 2], self._right[:, 0] - self._right[:, 2]], axis=1)
        unsteady = np.abs(gaps - np.sort(gaps)[..., _ALONG // 2, None])  # a steady gap is only the line's own blur
        clutter = np.sqrt(np.square(_typical(unsteady)).mean(axis=1)) / _TYPICAL_GAP
        rise = np.abs(_typical(self._right[:, 2] - self._left[:, 2]))
        is_step = pieces["sign"] == 0  # which is the difference of two rows, and so has twice their variance
        return np.array(
            [np.where(is_step, steps, across.max(axis=1)), np.where(is_step, 0.5, filled), clutter, rise], float
        )


def _typical(values: Array) -> Array:
    """The mean along the last axis, without the few highest and lowest: stars, and lines that cross."""
    return np.sort(values)[..., _ALONG // 8 : -_ALONG // 8].mean(axis=-1)

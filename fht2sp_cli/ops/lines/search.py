"""The search for lines, from the picture to the answer.

1. `sharp` finds the steps that show in single pixels. Two that face each other become a stroke.
2. `faint` looks in what is left for lines that only a long sum shows.
3. Both run again on the halved picture, where they may add soft steps and thick strokes, but replace nothing.
4. Pieces that lie in line are joined: into whole lines, or into the stretches that are drawn.
5. `border` places the thin strokes that run along the border.
"""

import math

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.ops.lines import constants
from fht2sp_cli.ops.lines.border import refit_along_border
from fht2sp_cli.ops.lines.faint import faint_pieces, is_mostly_explained
from fht2sp_cli.ops.lines.found import Found, row_of
from fht2sp_cli.ops.lines.options import SIGNS, LineOptions
from fht2sp_cli.ops.lines.picture import Scale, prepare, with_noise
from fht2sp_cli.ops.lines.pieces import PIECE, Pairs, axes_of, lengths, parallel_pairs, scores, strokes_and_steps
from fht2sp_cli.ops.lines.sharp import sharp_steps
from fht2sp_cli.resources.workspace import Array, Context


def search(image: Array, mask: Array | None, options: LineOptions, context: Context) -> Found:
    kind, usual, shortest = options.find, _usual_lengths(image.shape, mask), options.min_length
    if shortest is None:
        shortest = usual["segment" if options.segments else "line"]
    pieces = np.zeros(0, PIECE)
    if prepared := (scale := prepare(image, mask, context)) and with_noise(scale):
        pieces = _pieces(*prepared, min(shortest, usual["piece"]), usual["line"], options, context)
    pieces = pieces[np.argsort(-pieces["score"], kind="stable")]
    groups, lines = _join(pieces, options.segments, kind == "steps")
    if prepared:
        refit_along_border(lines, pieces, groups, prepared[0].pixels)
    least_score = constants.LEAST_SCORE if options.min_score is None else options.min_score
    kept = (lines["weight"] >= shortest) & (lines["score"] >= least_score)
    if kind == "auto":
        kind = _pick(lines[kept])
    if kind in SIGNS:
        kept &= lines["sign"] == (1 if kind == "bright" else -1)
    rows, listed = [], []
    order = np.flatnonzero(kept)[np.argsort(-lines["score"][kept], kind="stable")]
    for index, ends, score, length in zip(
        order.tolist(), *(lines[name][order].tolist() for name in ("ends", "score", "weight")), strict=True
    ):
        row = row_of(ends, score, image.shape, options.segments)
        # As closely as a quarter of a pixel over its length can tell.
        if options.thetas.holds(row.theta_deg, math.degrees(0.25 / length)):
            rows.append(row)
            listed.append(index)
    return Found(kind, rows[: options.top], pieces["ends"][np.isin(groups, listed[: options.top])])


def _usual_lengths(shape: geometry.Shape, mask: Array | None) -> dict[str, float]:
    """The least lengths. What is masked is no part of the picture's size, and a line across a narrow one is long."""
    size = max(shape) * (1 if mask is None else math.sqrt(np.count_nonzero(mask) / mask.size))
    across = max(0.6 * min(shape), constants.SHORTEST / 2)
    return {
        what: min(max(constants.SHORTEST, share * size), across) for what, share in constants.SHORTEST_SHARE.items()
    }


def _pieces(
    picture: Scale, sigma: float, shortest: float, shortest_faint: float, options: LineOptions, context: Context
) -> Array:
    scales = [picture]
    while max(scales[-1].pixels.shape) >= 2 * constants.SCREEN and min(scales[-1].pixels.shape) >= constants.SHORTEST:
        scales.append(scales[-1].halved(context))
    pieces = np.zeros(0, PIECE)
    for scale in scales:
        least = max(shortest / scale.factor, constants.SHORTEST * (scale is not picture), 4)
        more = sharp_steps(scale, least, options, context.part(0.375 / scale.factor**2))
        pieces = np.concatenate([pieces, more[_covered(more, pieces) < 0.5]])
    if options.find != "steps":
        pieces = strokes_and_steps(pieces, picture, lenient=options.find in SIGNS)
    sharp_scales = len(scales)
    for depth in range(0 if options.find == "steps" else sharp_scales + constants.FAINT_SCALES - 1):
        if depth == len(scales):
            scales.append(scales[-1].halved(context))
        scale = scales[depth]
        if depth >= sharp_scales and is_mostly_explained(scale, pieces):
            break
        more = faint_pieces(
            scale, pieces, shortest_faint / scale.factor, options, context.part(0.375 / scale.factor**2)
        )
        pieces = np.concatenate([pieces, more])
    pieces["score"] = scores(pieces, picture, sigma, scales[sharp_scales - 1].factor)
    return pieces[pieces["score"] > 0]


def _covered(coarse: Array, fine: Array) -> Array:
    """The share of each coarse step along which finer ones run."""
    if not len(coarse):
        return np.empty(0)
    pairs = parallel_pairs(coarse, fine, 2 * coarse["factor"][0], 0)
    spans = np.abs(np.diff(pairs.along.clip(0, lengths(coarse)[pairs.base, None]))[:, 0])
    return np.bincount(pairs.base, spans, len(coarse)) / lengths(coarse)


def _join(pieces: Array, only_near: bool, keep_sides: bool) -> tuple[Array, Array]:
    """Each piece's line, and the lines as pieces whose weight is their drawn length.

    The longest piece goes first, and takes those that lie in line with it, and those that only overlap it.
    """
    pairs, in_line = _links(pieces, only_near, keep_sides)
    firsts = np.searchsorted(pairs.base, np.arange(len(pieces) + 1)).tolist()
    links = list(zip(pairs.other.tolist(), in_line.tolist(), strict=True))
    groups, counts = [-1] * len(pieces), [True] * len(pieces)
    leaders: list[int] = []
    for leader in np.argsort(-lengths(pieces) * (1 + (pieces["sign"] != 0)), kind="stable").tolist():
        if groups[leader] >= 0:
            continue
        groups[leader], waiting = len(leaders), [leader]
        while waiting:
            piece = waiting.pop()
            for follower, is_in_line in links[firsts[piece] : firsts[piece + 1]]:
                if groups[follower] < 0:
                    groups[follower], counts[follower] = len(leaders), is_in_line
                    waiting += [follower] * (only_near and is_in_line)  # a stretch goes on from piece to piece
        leaders.append(leader)
    numbers = np.array(groups, np.intp)
    return numbers, _fitted(pieces, numbers, pieces[leaders], np.array(counts, bool))


def _links(pieces: Array, only_near: bool, keep_sides: bool) -> tuple[Pairs, Array]:
    """The pairs of pieces that may belong to one line, and whether each is in line.

    The others overlap: a step runs along a stroke's side, or a stroke's line runs through a wider stroke, as where
    two lines cross at a small angle.
    """
    coarsest = pieces["factor"].max(initial=1)
    reach = 3 * constants.OFF_LINE * coarsest + pieces["widths"].max(initial=0) / 2
    pairs = parallel_pairs(pieces, pieces, reach, constants.GAP * coarsest if only_near else math.inf)
    base, other, off = pieces[pairs.base], pieces[pairs.other], np.abs(pairs.across)
    # The further from a piece, the less sure is its line.
    beyond = np.abs(pairs.along / lengths(base)[:, None] - 0.5).clip(0.5) - 0.5
    slack = constants.OFF_LINE * np.maximum(base["factor"], other["factor"])[:, None] * np.minimum(1 + beyond / 2, 3)
    in_line = (off <= slack).all(axis=1)
    if keep_sides:
        same_side = base["polarity"] * other["polarity"] * np.diff(pairs.along)[:, 0] > 0
        in_line &= same_side | ((beyond.max(axis=1) > 0) & (off <= slack / 2).all(axis=1))
    is_step, widest = base["sign"] == 0, other["widths"].max(axis=1)
    sides = (base["widths"].max(axis=1) + widest * is_step) / 2
    beside = (off <= sides[:, None] + 1.5 * slack).all(axis=1) & (is_step != (other["sign"] == 0))
    beside &= ~is_step | (widest <= constants.THIN)
    through = (off <= other["widths"] / 2).all(axis=1) & (base["sign"] == other["sign"]) & ~is_step
    linked = (in_line | beside | through) & (pairs.base != pairs.other)
    return pairs.where(linked), in_line[linked]


def _fitted(pieces: Array, groups: Array, leaders: Array, counts: Array) -> Array:
    """The line through each group's pieces by least squares.

    A piece only lengthens it, unless it `counts` and is of its leader's kind.
    """
    lines, count = leaders.copy(), len(leaders)
    (along, right), starts = axes_of(leaders), leaders["ends"][:, 0]
    relative = pieces["ends"] - starts[groups, None]
    u, v = np.einsum("pej,pj->pe", relative, along[groups]), np.einsum("pej,pj->pe", relative, right[groups])
    weights = pieces["weight"] * counts * ((pieces["sign"] != 0) == (leaders["sign"][groups] != 0))

    def mean(values: Array) -> Array:
        return np.bincount(groups, weights * values, count) / np.bincount(groups, weights, count)

    middle_u, middle_v, (du, dv) = mean(u.mean(axis=1)), mean(v.mean(axis=1)), np.diff([u, v])[..., 0]
    from_u, from_v = u.mean(axis=1) - middle_u[groups], v.mean(axis=1) - middle_v[groups]
    gradient = mean(from_u * from_v + du * dv / 12) / mean(from_u**2 + du**2 / 12)

    # Pieces may overlap, so each counts from where the earlier ones of its line end.
    u = np.sort(u, axis=1)
    order = np.lexsort((u[:, 0], groups))
    apart = 2 * np.abs(u).max(initial=0) * groups[order]
    reached = np.maximum.accumulate(u[order, 1] + apart)
    fresh = np.empty(len(u))
    fresh[order] = reached - np.maximum(np.concatenate([[-np.inf], reached[:-1]])[: len(u)], u[order, 0] + apart).clip(
        None, reached
    )
    span = np.array([np.full(count, np.inf), np.full(count, -np.inf)])
    np.minimum.at(span[0], groups, u[:, 0])
    np.maximum.at(span[1], groups, u[:, 1])
    heights = middle_v + gradient * (span - middle_u)
    lines["ends"] = starts[:, None] + span.T[..., None] * along[:, None] + heights.T[..., None] * right[:, None]
    lines["weight"] = np.bincount(groups, fresh, count)
    lines["score"] = np.sqrt(np.bincount(groups, pieces["score"] ** 2 * fresh / (u[:, 1] - u[:, 0]), count))
    return lines


def _pick(lines: Array) -> str:
    """A kind of stroke, if there is little else."""
    for kind, sign in SIGNS.items():
        if (
            lines["weight"][lines["sign"] != sign].sum()
            < constants.MINORITY * lines["weight"][lines["sign"] == sign].sum()
        ):
            return kind
    return "edges"

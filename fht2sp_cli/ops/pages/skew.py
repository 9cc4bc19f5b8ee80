"""The angle of a scanned page.

Summed along its rows of text, the ink piles up in narrow peaks; at any other angle it smears. So a slope is scored by
the squared differences between the sums of neighbouring lines. The page is scored in upright panels, whose scores are
added, because the rows of one column need not continue those of the next.

A reduced page is searched at all slopes. Then a few slopes are searched at full size, in panels that follow the page's
own columns.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fht2sp_cli.errors import DataError
from fht2sp_cli.geometry import Skew
from fht2sp_cli.ops import hough
from fht2sp_cli.patterns.method import Method
from fht2sp_cli.resources.workspace import Array, Context, Workspace, bands

_METHOD = Method("polyline", 1 / 4)  # under 3/4 of a pixel off. FHT2SP does no better here, and takes longer to plan
_FINE_SIDE, _COARSE_SIDE = 2600, 640  # pixels: the longer side is reduced to at most the first, and to about the second
_BLOCKS = 240  # along the longer side. The paper's tone is taken from three of them, which is more than any pen is wide
_COARSE_PANEL = 65  # pixels of the reduced page: some fifteen letters
_FADE = 16  # pixels of the reduced page, which is less than a margin
_MOST_COLUMNS = 8  # of text; a narrower part is not set apart
_GUTTER = 0.25  # of the usual ink in a column of pixels
_FINE_REACH = 1.1  # degrees to either side: several times the error of the coarse search
_LEAST_REACH = 8  # pixels over a narrow column, in which that angle would cut the peak short
_PEAK_REACH = 12  # degrees to either side, within which the score of real rows has fallen off
_PEAK_TOP = 0.55  # of the peak's height. The angle is the middle of what lies above, which is steadier than the summit
_LEAST_RISE = 1.25  # of the peak over its foot. Noise reaches about 1.1
_LEAST_STEP = 0.5  # grey levels from one line to the next, as the page's RMS. The blocks of a blank JPEG reach 0.3
_CHANCE = 7  # A score of n terms varies by 1.3/√n, and a small page's noise has peaks of five times that
_LEAST_TERMS = 6  # edges of rows that make up the peak, counted in each panel. Specks that line up make one or two

NO_ANGLE = Skew(None, 0.0)


def require_memory(shape: tuple[int, ...], workspace: Workspace) -> None:
    workspace.require(12 * math.prod(shape) // math.ceil(max(shape) / _FINE_SIDE) ** 2, "finding the skew")


def find_skew(image: Array, max_angle: float, context: Context, aspect: float = 1, tilt: float = 0) -> Skew:
    """`aspect` is a pixel's height over its width. The angle is that on the paper."""
    require_memory(image.shape, context.workspace)
    ink = _ink(_as_bytes(image))
    if min(ink.shape) < 16:
        return Skew(None, 0.0)
    small = _without_rim(_reduced(ink, max(round(max(ink.shape) / _COARSE_SIDE), 1)))
    angles, scores, spreads = _coarse_scores(small, max_angle > 45 or aspect != 1, context.part(0.5))
    on_paper = np.degrees(np.arctan(np.tan(np.radians(angles)) * aspect))
    step = math.degrees(2 / _COARSE_PANEL) * max(aspect, 1)
    best = int(np.argmax(scores * (np.abs(on_paper) <= max_angle + step)))
    sides = (angles - angles[best] + 90) % 180 - 90
    apart = np.abs(sides)
    feet = [scores[near].min() for side in (-1, 1) if (near := (side * sides > 0) & (apart <= _PEAK_REACH)).sum() > 2]
    foot = max(feet, default=scores.min())
    rival = scores[(apart > _PEAK_REACH / 3) & (_is_summit(scores) | (apart > _PEAK_REACH))].max()
    faintest = (2 * _LEAST_STEP) ** 2 * _COARSE_PANEL * small.size
    if scores[best] <= max(_LEAST_RISE * foot, rival / 2, faintest):
        return Skew(None, 0.0)
    terms = scores[best] ** 2 / spreads[best]  # how many equal terms the score is worth
    if terms < _LEAST_TERMS or scores[best] < foot * math.exp(_CHANCE / math.sqrt(terms)):
        return Skew(None, 0.0)

    near = np.flatnonzero(apart <= _PEAK_REACH)[np.argsort(sides[apart <= _PEAK_REACH])]
    rough = angles[best] + _peak_middle(sides[near], scores[near])
    steep = abs(rough) > 45
    rise = math.tan(math.radians(90 - rough if steep else rough))
    rise = _refine(ink.T if steep else ink, rise, 1 / aspect if steep else aspect, context.part(0.5))
    angle = (math.degrees(math.atan2(aspect, rise) if steep else math.atan(rise * aspect)) + 90) % 180 - 90
    angle += tilt
    if abs(angle) > max_angle + 0.1:
        return Skew(None, 0.0)
    return Skew(
        round(min(max(angle, -max_angle), max_angle), 3) + 0.0, round(max(1 - float(rival / scores[best]), 0), 3)
    )


def _is_summit(scores: Array) -> Array:
    return (scores >= np.roll(scores, 1)) & (scores >= np.roll(scores, -1))


def _as_bytes(image: Array) -> Array:
    """The page in 8 bits, and no larger than it need be."""
    factor = -(-max(image.shape) // _FINE_SIDE)
    low, high = float(image.min()), float(image.max())
    if not math.isfinite(low) or not math.isfinite(high):
        raise DataError("the skew cannot be found among NaN or infinite pixels; replace them")
    if image.dtype == np.uint8 and high > 15:
        return _reduced(image, factor)
    if image.itemsize > 1:  # a few wild values must not flatten the rest
        least, most = np.percentile(
            image[:: 1 + len(image) // 300, :: 1 + image.shape[1] // 300].astype(float), [0.01, 99.99]
        )
        low, high = (least, most) if most > least else (low, high)
    page = np.empty([side // factor for side in image.shape], np.uint8)
    exact, gain = np.float32 if image.itemsize <= 2 else np.float64, 255 / (high / 2 - low / 2 or 1)
    for band in bands(len(page), image.shape[1] * factor, most=1 << 18):
        rows = image[band.start * factor : band.stop * factor]
        with np.errstate(over="ignore"):
            page[band] = _reduced(
                ((rows * exact(0.5) - exact(low / 2)) * exact(gain) + 0.5).clip(0, 255).astype(np.uint8), factor
            )
    return page


def _in_blocks(combine: np.ufunc, pixels: Array, side: int, dtype: DTypeLike) -> Array:
    """Combine the pixels of each whole square block."""
    rows, columns = (length // side for length in pixels.shape)
    merged = combine.reduce(pixels[: rows * side].reshape(rows, side, pixels.shape[1]), axis=1, dtype=dtype)
    blocks = merged[:, : columns * side : side].copy()
    for column in range(1, side):
        combine(blocks, merged[:, column : columns * side : side], out=blocks)
    return blocks


def _reduced(pixels: Array, factor: int) -> Array:
    if factor == 1:
        return pixels
    return (_in_blocks(np.add, pixels, factor, np.uint16 if factor <= 16 else np.uint32) // factor**2).astype(np.uint8)


def _spread(combine: np.ufunc, blocks: Array, reach: int) -> Array:
    """The largest or least of each block's neighbours."""
    moves: list[Any] = [(np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])]
    for later, earlier in moves * reach:
        before, blocks = blocks, blocks.copy()
        combine(blocks[later], before[earlier], out=blocks[later])
        combine(blocks[earlier], before[later], out=blocks[earlier])
    return blocks


def _ink(page: Array) -> Array:
    """How much darker than the paper around it each pixel is, or lighter on a dark page. Broad areas have no ink."""
    side = max(max(page.shape) // _BLOCKS, 4)
    if min(page.shape) < 4 * side:
        return page[:0]
    # Ink is the minority: within a few blocks, the mean lies nearer to the paper's extreme than to the ink's.
    some = np.ascontiguousarray(page[:: side // 2, :: side // 2])
    size = min(12, *some.shape)
    lightest, darkest = (
        _in_blocks(combine, some, size, np.uint8).astype(np.float32) for combine in (np.maximum, np.minimum)
    )
    lean = lightest + darkest - _in_blocks(np.add, some, size, np.uint16) * np.float32(2 / size**2)
    page = ~page if (lean * (lightest - darkest)).sum() > 0 else page

    # A closing. It shrinks by one block more than it grew, so that the rim of a dark area is never taken for ink.
    paper = _spread(np.minimum, _spread(np.maximum, _in_blocks(np.maximum, page, side, np.uint8), 1), 2)
    page = page[: len(paper) * side, : paper.shape[1] * side].reshape(len(paper), side, -1)
    grain = (paper[::2, ::2].astype(np.int16) - page[::2, side // 2, side // 2 :: 2 * side]).clip(0).ravel()
    middle, deepest = np.searchsorted(np.cumsum(np.bincount(grain)), [0.5 * len(grain), 0.995 * len(grain)])
    floor = np.uint8(min(2 * middle + 2, deepest / 2 + 2))
    ink = np.maximum(np.repeat(np.maximum(paper, floor) - floor, side, axis=1)[:, None], page)
    ink -= page
    return ink.reshape(-1, ink.shape[2])


def _without_rim(ink: Array) -> Array:
    """Take out an even level of ink and fade the rest, since the page's own edges are perfectly level rows."""
    down, across = (np.minimum(np.arange(1, n + 1), np.arange(n, 0, -1)).clip(max=_FADE) for n in ink.shape)
    level = np.uint8(np.median(ink[::4, ::4]))
    fade = np.minimum.outer(down.astype(np.uint16), across.astype(np.uint16))
    return ((np.maximum(ink, level) - level) * fade // _FADE).astype(np.uint8)


def _scores(panels: Sequence[Array], rises: Array, context: Context) -> tuple[Array, Array]:
    """For lines that climb by each of `rises` over the widest panel: the score, and the sum of its terms' squares."""
    width, room = max(panel.shape[1] for panel in panels), int(np.abs(rises).max()) + 8
    if len(panels) == 1:
        stacked = panels[0]
    else:
        stacked = np.zeros((sum(len(panel) + room for panel in panels), width), np.uint8)
        for panel, top in zip(panels, np.cumsum([0, *(len(panel) + room for panel in panels)]), strict=False):
            stacked[top : top + len(panel), : panel.shape[1]] = panel
    pixels = hough.as_rows(stacked.T, stacked.dtype, context)  # in which y points down, so slopes fall
    scores, spreads = np.empty((2, len(rises)))
    for way, chosen in (1, np.flatnonzero(rises <= 0)[::-1]), (-1, np.flatnonzero(rises > 0)):
        if len(chosen):
            slopes = np.abs(rises[chosen])
            sums = hough.slope_sums(pixels[::way], slopes, _METHOD, context.part(len(chosen) / len(rises)))
            sums = sums[:, max(width - slopes[-1] - 8, 0) :].view(np.int32)
            # Each side of a step is two lines, which evens out the jitter of digital lines and of dithering.
            pairs = sums[:, 1:] + sums[:, :-1]
            terms = np.square(pairs[:, 2:] - pairs[:, :-2], dtype=np.float32)
            scores[chosen], spreads[chosen] = terms.sum(axis=1), np.einsum("ij,ij->i", terms, terms)
    return scores, spreads


def _coarse_scores(ink: Array, all_round: bool, context: Context) -> tuple[Array, Array, Array]:
    """Rising angles in degrees, their scores, and the sum of the squares of each score's terms."""
    found = []
    for frame in (ink, ink.T)[: 1 + all_round]:
        width = min(_COARSE_PANEL, frame.shape[1] - 1 | 1)
        rises = np.arange(1 - width, width, 2)
        panels = [frame[:, left : left + width] for left in range(0, frame.shape[1], width)]
        angles = np.degrees(np.arctan(rises / (width - 1)))
        angles = angles if frame is ink else (180 - angles) % 180 - 90
        table = np.array([angles, *_scores(panels, rises, context.part(1 / (1 + all_round)))])
        found.append(table if frame is ink else table[:, 1:-1])
    table = np.concatenate(found, axis=1)
    angles, scores, spreads = table[:, np.argsort(table[0])]
    return angles, scores, spreads


def _refine(ink: Array, rise: float, aspect: float, context: Context) -> float:
    """The gradient, near `rise`, along which the ink is sharpest."""
    if abs(rise) < 0.4 and aspect > 0.5 and ink.strides[1] == 1:  # so flat that two columns may as well be one
        pairs = ink[:, : ink.shape[1] // 2 * 2].view(np.uint16)
        return (
            _refine_in_full(((pairs >> 8) + (pairs & 255) + 1 >> 1).astype(np.uint8), 2 * rise, aspect / 2, context) / 2
        )
    return _refine_in_full(ink, rise, aspect, context)


def _refine_in_full(ink: Array, rise: float, aspect: float, context: Context) -> float:
    # Move each row of pixels sideways, so that the page's columns stand upright.
    lean = rise * aspect**2
    moves = np.rint(-lean * np.arange(len(ink))).astype(int)
    moves -= moves.min()
    upright = np.zeros((len(ink), ink.shape[1] + moves.max()), np.uint8)
    for top, bottom in pairwise([0, *(np.flatnonzero(np.diff(moves)) + 1).tolist(), len(ink)]):
        upright[top:bottom, moves[top] :][:, : ink.shape[1]] = ink[top:bottom]
    panels = [upright[:, left:right] for left, right in _columns(_activity(upright))]
    run = max(panel.shape[1] for panel in panels) - 1

    def sheared(gradient: Any) -> Any:
        return gradient / (1 + lean * gradient)

    reach = max(math.radians(_FINE_REACH) * run / aspect, _LEAST_REACH)
    rises = np.arange(max(round(sheared(rise) * run - reach), -run), min(round(sheared(rise) * run + reach), run) + 1)
    scores, _ = _scores(panels, rises, context)
    # The straight line that fits a staircase of r even steps best climbs by r + 1/(2r). It matters in narrow columns.
    gradient = _peak_middle(rises + np.sign(rises) / (2 * np.abs(rises).clip(1)), scores) / max(run, 1)
    return gradient / (1 - lean * gradient)


def _activity(ink: Array) -> Array:
    """How much the ink changes down each column, in patches of 4 by 3 pixels that even out dithering and halos."""
    rows = ink[: len(ink) // 8 * 8].reshape(-1, 2, 4, ink.shape[1]).sum(axis=2, dtype=np.int16)
    steps = np.pad(rows[:, 1] - rows[:, 0], ((0, 0), (1, 1)))
    patches = (steps[:, :-2] + steps[:, 1:-1] + steps[:, 2:]).astype(np.float32)
    return np.einsum("ij,ij->j", patches, patches).astype(float)


def _columns(profile: Array) -> Iterable[tuple[int, int]]:
    """Cut the page at the gutters that its ink leaves, the emptiest first."""
    inked = np.flatnonzero(profile)
    if len(inked) < 16:
        return [(0, len(profile))]
    cuts = [int(inked[0]), int(inked[-1]) + 1]
    reach, narrowest = max((cuts[1] - cuts[0]) // 300, 1), (cuts[1] - cuts[0]) / _MOST_COLUMNS
    smooth = np.convolve(profile, np.ones(2 * reach + 1), "same")
    totals, span = np.concatenate([[0], np.cumsum(smooth)]), max(int(narrowest / 2), 1)
    places = np.arange(span, len(smooth) - span)
    beside = np.minimum(totals[places] - totals[places - span], totals[places + span] - totals[places]) / span
    empty = (smooth[places] < _GUTTER * beside) & (beside > _GUTTER * (smooth @ smooth) / smooth.sum())
    for place in places[empty][np.argsort(smooth[places][empty], kind="stable")].tolist():
        if all(abs(place - cut) >= narrowest for cut in cuts):
            cuts.append(place)
    return pairwise(sorted(cuts))


def _peak_middle(places: Array, scores: Array) -> float:
    fine = np.linspace(places[0], places[-1], 16 * len(places))
    above = (np.interp(fine, places, scores) - scores.min() - _PEAK_TOP * np.ptp(scores)).clip(0)
    return float(fine @ above / above.sum()) if above.any() else float(places.mean())

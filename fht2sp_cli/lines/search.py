"""The search for lines, from the picture to the answer.

1. `pyramid` halves the picture again and again, so that thick lines become thin.
2. On each level, `evidence` removes the background, and `candidates` takes the peaks of its transform.
3. `verify` follows them on the pixels, best first. What a line explains is evidence for no later one.
4. The levels' lines are merged in the same way, and `polish` fits each a last time.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.engine.runner import Array
from fht2sp_cli.lines import evidence, noise, pyramid
from fht2sp_cli.lines.candidates import propose
from fht2sp_cli.lines.polish import polish
from fht2sp_cli.lines.pyramid import Level
from fht2sp_cli.lines.request import KINDS, Request
from fht2sp_cli.lines.segments import Explained, Segment
from fht2sp_cli.lines.strips import positions
from fht2sp_cli.lines.verify import verify
from fht2sp_cli.resources.context import Context

_PREVIEW_PIXELS = 1 << 19  # `auto` decides on levels up to this size, if they hold any line
_ENOUGH = 0.8  # of the edges' length, which strokes of one kind must explain to be picked
_FAVOUR = 1.5  # for the kind of stroke that the histogram suggests


class Result(NamedTuple):
    """The kind of line that was looked for, and the segments, best first."""

    kind: str
    segments: list[Segment]


def search(image: Array, request: Request, context: Context) -> Result:
    context.workspace.require(2 * evidence.BAND_BYTES, "finding lines")
    levels = pyramid.build(image, context.workspace)
    picture_noise = noise.measure(levels)
    found: dict[str, list[Segment]] = {kind: [] for kind in KINDS if request.find in (kind, "auto")}
    silent, pixels = replace(context, advance=lambda _: None), sum(level.pixels.size for level in levels.levels)
    for level in reversed(levels.levels):
        if len(found) > 1 and level.pixels.size > _PREVIEW_PIXELS and any(found.values()):
            kind = _pick(found, levels.levels[-1])
            found = {kind: found[kind]}
        thick = level is not levels.levels[0]
        for kinds in filter(None, ([k for k in found if k != "edges"], [k for k in found if k == "edges"])):
            for kind, candidates in propose(level, thick, kinds, picture_noise.faintest, request, silent).items():
                explained = Explained()
                for candidate in candidates:
                    if segment := verify(candidate, level, image.shape, picture_noise, explained):
                        explained.add(segment)
                found[kind] += explained.segments
        context.advance(level.pixels.size / pixels)

    kind = _pick(found, levels.levels[-1]) if len(found) > 1 else next(iter(found))
    merged = _merge(found[kind])
    segments = (polish(segment, merged[:i] + merged[i + 1 :], levels) for i, segment in enumerate(merged))
    wanted = [segment for segment in segments if _in_range(segment, request)]
    return Result(kind, wanted[: request.top])


def _merge(segments: list[Segment]) -> list[Segment]:
    """One segment for each line that several levels saw, best first."""
    explained = Explained()
    # An edge is best placed on the finest level that sees it, and a stroke on the one where it scores most.
    for segment in sorted(segments, key=lambda s: -s.score / (1 if s.sign else s.factor)):
        along = positions(segment.start, segment.stop, segment.factor)
        free = explained.free(segment, along, margin=segment.width / 2).mean()
        if free > 0.4 and not explained.repeats(segment):
            explained.add(segment)
    return sorted(explained.segments, key=lambda segment: -segment.score)


def _pick(found: dict[str, list[Segment]], coarsest: Level) -> str:
    """The better kind of stroke, unless edges show much that it does not."""
    lines = {kind: _merge(segments) for kind, segments in found.items()}
    rare = "bright" if coarsest.pixels.mean() >= np.median(coarsest.pixels) else "dark"
    kind = max(("bright", "dark"), key=lambda k: sum(s.score for s in lines[k]) * (_FAVOUR if k == rare else 1))
    strokes, edges = (sum(segment.length for segment in lines[k]) for k in (kind, "edges"))
    return kind if strokes > _ENOUGH * edges else "edges"


def _in_range(segment: Segment, request: Request) -> bool:
    """Whether its angle is in the range, as closely as a quarter of a pixel over its length can tell."""
    return request.thetas.holds(geometry.line_through(*segment.ends).theta_deg, math.degrees(0.25 / segment.length))

"""The search for lines, from the picture to the answer.

1. `pyramid` halves the picture again and again, so that thick lines become thin.
2. On each level, `evidence` removes the background, and `candidates` takes the peaks of its transform.
3. `verify` follows them on the pixels, best first. What a line explains is evidence for no later one.
4. Strokes come before edges, so that the two sides of a stroke do not count as two lines.
5. `polish` fits each line a last time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.ops.lines import evidence, noise, pyramid
from fht2sp_cli.ops.lines.candidates import propose
from fht2sp_cli.ops.lines.options import STROKES, LineOptions
from fht2sp_cli.ops.lines.polish import polish
from fht2sp_cli.ops.lines.pyramid import Level, Pyramid
from fht2sp_cli.ops.lines.queue import Queue
from fht2sp_cli.ops.lines.segments import Explained, Segment
from fht2sp_cli.ops.lines.verify import verify
from fht2sp_cli.resources.workspace import Array, Context

_PATIENCE = 20  # candidates in a row that are no lines, after which the weaker ones are not tried
_THIN = 2.2  # pixels of its level; a stroke that is wider, or broken, may be better seen on a coarser one
_WIDEST_STROKE = 32  # pixels, or this share of the longer side; a wider one has two edges:
_WIDEST_SHARE = 0.03
_HALO = 1.4  # of its widths, how much a known line explains on another level
_RIM = 1.5  # of its widths, how far a rim may be from its stroke
_LEFT_OVER = 0.1  # `auto` picks a kind of stroke if all other lines have at most this share of its length


class Result(NamedTuple):
    """The kind of line that was looked for, and the segments, best first."""

    kind: str
    segments: list[Segment]


def search(image: Array, options: LineOptions, context: Context) -> Result:
    context.workspace.require(2 * evidence.BAND_BYTES, "finding lines")
    levels = pyramid.build(image, context.workspace)
    kind = options.find
    finder = _Finder(levels, noise.measure(levels), options, context.part(1 if kind in STROKES else 0.5))
    found = finder.strokes([kind] if kind in STROKES else list(STROKES))
    if kind not in STROKES:
        widest = max(_WIDEST_STROKE, _WIDEST_SHARE * max(image.shape))
        strokes = _merge([stroke for lines in found.values() for stroke in lines if stroke.width <= widest])
        found["edges"] = strokes + finder.edges(strokes)
        kind = _pick(found) if kind == "auto" else kind

    lines = sorted(found[kind], key=lambda segment: -segment.score)
    wanted: list[Segment] = []
    for index, segment in enumerate(lines):
        if len(wanted) == options.top:
            break
        polished = polish(segment, lines[:index] + lines[index + 1 :], levels)
        wanted += [polished] * _in_range(polished, options)
    return Result(kind, wanted)


@dataclass(frozen=True)
class _Finder:
    levels: Pyramid
    noise: noise.Noise
    options: LineOptions
    context: Context

    def strokes(self, kinds: Sequence[str]) -> dict[str, list[Segment]]:
        found: dict[str, list[Segment]] = {kind: [] for kind in kinds}
        for level in self.levels.levels:
            for kind, queue in self._propose(level, kinds).items():
                settled = [s for s in found[kind] if s.width < _THIN * s.factor and s.solid]
                found[kind] += self._accept(queue, level, settled)
        return {kind: _merge(segments) for kind, segments in found.items()}

    def edges(self, strokes: list[Segment]) -> list[Segment]:
        """The edges that are not sides of these strokes, each from the finest level that shows it."""
        found: list[Segment] = []
        for level in self.levels.levels:
            found += self._accept(self._propose(level, ["edges"])["edges"], level, strokes + found)
        return found

    def _propose(self, level: Level, kinds: Sequence[str]) -> dict[str, Queue]:
        thick, silent = level is not self.levels.levels[0], self.context.part(0)
        queues = propose(level, thick, kinds, self.noise, self.options, silent)
        self.context.advance(level.pixels.size / sum(other.pixels.size for other in self.levels.levels))
        return queues

    def _accept(self, queue: Queue, level: Level, known: list[Segment]) -> list[Segment]:
        """The candidates that are new lines. One that is not, such as part of a curve, still uses up its evidence."""
        blurred = [replace(s, width=_HALO * s.width + level.factor, factor=max(s.factor, level.factor)) for s in known]
        explained, failures = Explained(blurred), 0
        for segment in blurred:
            queue.take_out(segment)
        for candidate, shortest in queue:
            queue.take_out(candidate)
            if line := verify(candidate, shortest, level, self.levels, self.noise, explained):
                explained.add(line)
                queue.take_out(line)
                failures = 0
            elif (failures := failures + 1) == _PATIENCE:
                break
        return explained.segments[len(known) :]


def _merge(strokes: list[Segment]) -> list[Segment]:
    """Of the strokes that cover one another, the strongest. A weaker rim of the other sign is part of a stroke."""
    kept, by_sign = Explained(), {1: Explained(), -1: Explained()}
    for stroke in sorted(strokes, key=lambda segment: -segment.strength):
        alike = by_sign[stroke.sign].free_share(stroke, margin=stroke.width / 2)
        unlike = by_sign[-stroke.sign].free_share(stroke, margin=_RIM * stroke.width)
        if min(alike, unlike) > 0.4 and not kept.repeats(stroke):
            kept.add(stroke)
            by_sign[stroke.sign].add(stroke)
    return kept.segments


def _pick(found: dict[str, list[Segment]]) -> str:
    """The stronger kind of stroke, unless there is much that it does not cover."""
    kind = max(STROKES, key=lambda name: np.sum([stroke.strength for stroke in found[name]]))
    strokes = Explained(found[kind])
    left_over = sum(line.length * strokes.free_share(line, margin=2 * line.factor) for line in found["edges"])
    return kind if left_over < _LEFT_OVER * sum(stroke.length for stroke in found[kind]) else "edges"


def _in_range(segment: Segment, options: LineOptions) -> bool:
    """Whether its angle is in the range, as closely as a quarter of a pixel over its length can tell."""
    return options.thetas.holds(geometry.line_through(*segment.ends).theta_deg, math.degrees(0.25 / segment.length))

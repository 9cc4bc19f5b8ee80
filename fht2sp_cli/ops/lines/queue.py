"""The candidates that wait to be verified. Those whose evidence is used up drop out, all at once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fht2sp_cli.ops.lines.segments import SHALLOW, Segment
from fht2sp_cli.resources.workspace import Array

PARTS = 24  # into which a candidate's stretch is cut


class Candidates(NamedTuple):
    """Stretches of line, as arrays with an entry for each."""

    ends: Array  # [candidate, end, x or y], in the picture
    parts: Array  # [candidate, part]: the evidence, as a share of what the stretch needs
    shortest: Array  # the least length that its line may have, in pixels of the picture


class Queue:
    """Yields (segment, least length), best first."""

    def __init__(self, batches: list[Candidates], sign: int, factor: int) -> None:
        self._sign, self._factor = sign, factor
        none = Candidates(np.empty((0, 2, 2)), np.empty((0, PARTS)), np.empty(0))
        self._ends, self._parts, self._shortest = map(np.concatenate, zip(none, *batches, strict=True))
        self._free = np.ones(self._parts.shape, bool)
        self._merits = self._parts.sum(1)
        self._spans = self._ends[:, 1] - self._ends[:, 0]
        self._directions = self._spans / np.hypot(*self._spans.T)[:, None]

    def __iter__(self) -> Iterator[tuple[Segment, float]]:
        while len(self._merits) and self._merits[best := self._merits.argmax()] >= 1:
            self._merits[best] = 0
            first, last = self._ends[best].tolist()
            yield Segment.between(first, last, self._sign, self._factor), self._shortest[best]

    def take_out(self, segment: Segment) -> None:
        """Take the evidence that a segment covers from every candidate that runs along it."""
        direction, normal = np.array([[segment.dx, segment.dy], [-segment.dy, segment.dx]])
        near = np.flatnonzero((self._merits >= 1) & (np.abs(self._directions @ normal) < SHALLOW))
        origins, spans = self._ends[near, 0] - (segment.x, segment.y), self._spans[near]
        middles = (np.arange(PARTS) + 0.5) / PARTS
        along, offset = ((origins @ axis)[:, None] + np.outer(spans @ axis, middles) for axis in (direction, normal))
        beside = np.abs(offset) <= segment.reach + self._factor / 2
        self._free[near] &= ~(beside & (along >= segment.start) & (along <= segment.stop))
        # What a stretch needs grows as the root of its length.
        free = self._free[near]
        self._merits[near] = (self._parts[near] * free).sum(1) / np.sqrt(np.maximum(free.mean(1), 0.5))

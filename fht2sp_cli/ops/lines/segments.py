"""A stretch of line in the picture, and which parts of it other lines explain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fht2sp_cli.geometry import Point, Shape
from fht2sp_cli.resources.workspace import Array

SHALLOW = 0.4  # the sine of the steepest angle at which one line runs along another


@dataclass(frozen=True)
class Segment:
    """The points (x, y) + u·(dx, dy) for u from `start` to `stop`, in pixels of the picture.

    An offset is a distance along the normal (-dy, dx). `sign` is 1 for a bright stroke, -1 for a dark one and 0
    for an edge. `factor` is that of the level where it was found.
    """

    x: float
    y: float
    dx: float
    dy: float
    start: float
    stop: float
    sign: int
    factor: int
    width: float = 1
    solid: bool = False  # unbroken, unlike a dashed line or the feet of a row of letters
    strength: float = 0  # its sum against the noise alone
    score: float = 0  # and against the clutter beside it too

    @classmethod
    def between(cls, first: Point, second: Point, sign: int, factor: int) -> "Segment":
        length = math.dist(first, second)
        return cls(*first, (second[0] - first[0]) / length, (second[1] - first[1]) / length, 0, length, sign, factor)

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def ends(self) -> tuple[Point, Point]:
        return self.point(self.start), self.point(self.stop)

    @property
    def reach(self) -> float:
        """How far to either side it explains the pixels."""
        return self.width / 2 + self.factor

    def point(self, along: float, offset: float = 0) -> Point:
        return self.x + along * self.dx - offset * self.dy, self.y + along * self.dy + offset * self.dx

    def offset_of(self, point: Point) -> float:
        return (point[1] - self.y) * self.dx - (point[0] - self.x) * self.dy

    def moved(self, at_start: float, at_stop: float) -> "Segment":
        """With its ends shifted by these offsets."""
        (x0, y0), (x1, y1) = self.point(self.start, at_start), self.point(self.stop, at_stop)
        length = math.hypot(x1 - x0, y1 - y0)
        dx, dy = (x1 - x0) / length, (y1 - y0) / length
        return replace(self, x=x0 - self.start * dx, y=y0 - self.start * dy, dx=dx, dy=dy)

    def chord(self, shape: Shape) -> tuple[float, float]:
        """The range of u within the picture, whose pixels are squares. It may be empty."""
        first, last = -math.inf, math.inf
        for origin, step, size in (self.x, self.dx, shape[1]), (self.y, self.dy, shape[0]):
            margin = 0.5 * (1 - abs(step))
            near, far = sorted((side - origin) / (step or 1e-12) for side in (-margin, size - 1 + margin))
            first, last = max(first, near), min(last, far)
        return first, last

    def lies_on(self, other: "Segment") -> bool:
        """Whether both its ends are on the other's line, however far that is drawn out."""
        return all(abs(other.offset_of(end)) <= max(other.width, self.width) / 2 + 0.5 for end in self.ends)


class Explained:
    """The accepted segments. The pixels that they cover are evidence for no other line."""

    def __init__(self, segments: Sequence[Segment] = ()) -> None:
        self.segments = list(segments)
        self._table = np.array([self._row(segment) for segment in segments]).reshape(-1, 7)

    @staticmethod
    def _row(s: Segment) -> tuple[float, ...]:
        return s.x, s.y, s.dx, s.dy, s.start - s.factor, s.stop + s.factor, s.reach

    def add(self, segment: Segment) -> None:
        self.segments.append(segment)
        self._table = np.vstack([self._table, self._row(segment)])

    def repeats(self, segment: Segment) -> bool:
        """Whether the segment is another stretch of an accepted line."""
        return any(segment.lies_on(other) or other.lies_on(segment) for other in self._alongside(segment))

    def free_share(self, segment: Segment, margin: float) -> float:
        """How much of the segment is `free`. A solid line is not explained by those that cross it steeply."""
        others = Explained(self._alongside(segment)) if segment.solid else self
        return float(others.free(segment, np.linspace(segment.start, segment.stop, 199), margin).mean())

    def _alongside(self, segment: Segment) -> list[Segment]:
        sines = self._table[:, 2] * segment.dy - self._table[:, 3] * segment.dx
        return [self.segments[index] for index in np.flatnonzero(np.abs(sines) < SHALLOW)]

    def free(self, segment: Segment, along: Array, margin: float = 0) -> Array:
        """Which of these rising positions on the segment's line are further than `margin` from what is covered."""
        if not self.segments:
            return np.ones(len(along), bool)
        x, y, dx, dy, start, stop, reach = self._table.T
        x, y, reach = segment.x - x, segment.y - y, reach + margin
        across = _solve(y * dx - x * dy, segment.dy * dx - segment.dx * dy, -reach, reach)
        lengthwise = _solve(x * dx + y * dy, segment.dx * dx + segment.dy * dy, start, stop)
        first = np.searchsorted(along, np.maximum(across[0], lengthwise[0]))
        last = np.maximum(np.searchsorted(along, np.minimum(across[1], lengthwise[1])), first)
        changes = np.bincount(first, minlength=len(along) + 1) - np.bincount(last, minlength=len(along) + 1)
        return np.cumsum(changes[:-1]) == 0


def _solve(origin: Array, rate: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The range of u in which origin + rate·u is between `low` and `high`."""
    rate = np.where(rate == 0, 1e-12, rate)
    one, other = (low - origin) / rate, (high - origin) / rate
    return np.minimum(one, other), np.maximum(one, other)

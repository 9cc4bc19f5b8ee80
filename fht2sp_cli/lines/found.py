"""A line as it is reported."""

from typing import NamedTuple

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.lines.segments import Segment

_DECIMALS = 4


class FoundLine(NamedTuple):
    """The line rho = x·cos θ + y·sin θ, the points where it meets the border, and its score."""

    theta_deg: float
    rho: float
    x0: float
    y0: float
    x1: float
    y1: float
    score: float


def describe(segment: Segment, shape: geometry.Shape) -> FoundLine:
    """The whole line of a segment. One that runs along the border is kept from slipping out of the picture."""
    corner = np.array([shape[1] - 1, shape[0] - 1])
    ends = np.array(segment.ends)
    lengthwise = int(abs(segment.dy) > abs(segment.dx))
    direction = ends[1] - ends[0]
    sides = ends[0] + np.outer(((0, corner[lengthwise]) - ends[0, lengthwise]) / direction[lengthwise], direction)
    heights = sides[:, 1 - lengthwise]
    if min(np.abs(heights).max(), np.abs(heights - corner[1 - lengthwise]).max()) < 1:
        ends = sides.clip(0, corner)
    theta, rho = geometry.line_through(*map(tuple, ends))
    if round(theta, _DECIMALS) == 180:
        theta, rho = 0, -rho
    points = np.clip(geometry.border_points(shape, geometry.Line(theta, rho)) or ends, 0, corner)
    return FoundLine(*(round(float(value), _DECIMALS) + 0.0 for value in (theta, rho, *points.ravel(), segment.score)))

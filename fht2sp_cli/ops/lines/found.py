"""A line as it is reported."""

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.geometry import FoundLine
from fht2sp_cli.ops.lines.segments import Segment

_DECIMALS = 4


def found_line(segment: Segment, shape: geometry.Shape) -> FoundLine:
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

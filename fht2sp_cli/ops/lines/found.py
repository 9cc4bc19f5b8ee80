"""The answer of `lines` and of `peaks`."""

import math
from typing import NamedTuple

from fht2sp_cli import geometry
from fht2sp_cli.geometry import FoundLine
from fht2sp_cli.resources.workspace import Array

_DECIMALS = 4


class Found(NamedTuple):
    """The kind of line that was looked for, the answer, and the ends [piece, end, (x, y)] of what is drawn of it."""

    kind: str
    lines: list[FoundLine]
    drawn: Array


def row_of(ends: list[list[float]], score: float, shape: geometry.Shape, own_ends: bool) -> FoundLine:
    (x0, y0), (x1, y1) = ends
    theta, rho = geometry.line_through((x0, y0), (x1, y1))
    if round(theta, _DECIMALS) == 180:
        theta, rho = 0, -rho
    first, second = (x0, y0), (x1, y1)
    if (x1 - x0) * math.sin(math.radians(theta)) < (y1 - y0) * math.cos(math.radians(theta)):
        first, second = second, first
    if not own_ends:
        first, second = geometry.border_points(shape, (theta, rho)) or (first, second)
    points = (
        min(max(value, 0), side - 1)
        for point in (first, second)
        for value, side in zip(point, shape[::-1], strict=True)
    )
    return FoundLine(*(round(value, _DECIMALS) + 0.0 for value in (theta, rho, *points, score)))

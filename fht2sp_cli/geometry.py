"""Quadrants, and the way between a cell (quadrant, t, s) of a Hough image and a line in the picture.

The transform sees an image as F[x, y] and sums along y = s + t·x/(w-1). A quadrant is a range of directions,
in degrees anticlockwise from horizontal as the picture is shown, and says how F lies in the stored array.

Positions in the picture follow OpenCV: the origin is the centre of the top left pixel and y points down. A
line is rho = x·cos θ + y·sin θ, with θ in degrees in [0, 180). A `shape` is the picture's (rows, columns).
An unknown quadrant raises UsageError.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

from fht2sp_cli.errors import UsageError

if TYPE_CHECKING:  # the command line reads this file before it needs NumPy
    from numpy.typing import NDArray

Quadrant = Literal["0-45", "45-90", "90-135", "135-180"]
QUADRANTS: tuple[Quadrant, ...] = get_args(Quadrant)

Shape = tuple[int, ...]
Point = tuple[float, float]


class Cell(NamedTuple):
    """A line as the transform sees it. `t` and `s` need not be whole."""

    quadrant: str
    t: float
    s: float


class Line(NamedTuple):
    """A line in the picture."""

    theta_deg: float
    rho: float


class FoundLine(NamedTuple):
    """A line that `find_lines` found: rho = x·cos θ + y·sin θ, two points on it, and its score."""

    theta_deg: float
    rho: float
    x0: float
    y0: float
    x1: float
    y1: float
    score: float


class Skew(NamedTuple):
    """How far a page is turned anticlockwise, or None if it has no direction; and how clearly, from 0 to 1."""

    angle_deg: float | None
    confidence: float


AnyLine = Line | FoundLine | tuple[float, float]


def _placing(quadrant: str) -> tuple[bool, bool]:
    """Whether F is the picture upside down, and whether it is then transposed."""
    if quadrant not in QUADRANTS:
        raise UsageError(f"unknown quadrant {quadrant!r}; choose from {', '.join(QUADRANTS)}")
    return quadrant in ("0-45", "45-90"), quadrant in ("0-45", "135-180")


def orient(image: NDArray[Any], quadrant: str) -> NDArray[Any]:
    """F[x, y], as a view of a stored image.

    Example:
        >>> orient(np.zeros((40, 60)), "0-45").shape
        (60, 40)
    """
    flipped, transposed = _placing(quadrant)
    image = image[::-1] if flipped else image
    return image.T if transposed else image


def unorient(pixels: NDArray[Any], quadrant: str) -> NDArray[Any]:
    """The stored image, as a view of F[x, y].

    Example:
        >>> unorient(np.zeros((60, 40)), "0-45").shape
        (40, 60)
    """
    flipped, transposed = _placing(quadrant)
    pixels = pixels.T if transposed else pixels
    return pixels[::-1] if flipped else pixels


def to_stored(sums: NDArray[Any]) -> NDArray[Any]:
    """The stored Hough image (column t, largest s in row 0), as a view of J[t, s].

    Example:
        >>> to_stored(np.array([[1, 2, 3]])).tolist()
        [[3], [2], [1]]
    """
    return sums.T[::-1]


def from_stored(hough: NDArray[Any]) -> NDArray[Any]:
    """J[t, s], or J[t, s + w - 1] without wrapping, as a view of a stored Hough image.

    Example:
        >>> from_stored(np.array([[3], [2], [1]])).tolist()
        [[1, 2, 3]]
    """
    return hough[::-1].T


def oriented_shape(shape: Shape, quadrant: str) -> tuple[int, int]:
    """F's width w and height h.

    Example:
        >>> oriented_shape((40, 60), "45-90")
        (40, 60)
    """
    rows, columns = shape
    return (columns, rows) if _placing(quadrant)[1] else (rows, columns)


def hough_shape(shape: Shape, quadrant: str, wrap: bool = True) -> tuple[int, int]:
    """The shape of the stored Hough image.

    Example:
        >>> hough_shape((40, 60), "0-45", wrap=False)
        (99, 60)
    """
    width, height = oriented_shape(shape, quadrant)
    return (height if wrap else height + width - 1), width


def cell_at(shape: Shape, quadrant: str, row: float, column: float, central: bool = False) -> Cell:
    """The cell at a place in a stored Hough image: wrapped, unwrapped, or of the `central` lines.

    Example:
        >>> cell_at((40, 60), "0-45", 35, 20)
        Cell(quadrant='0-45', t=20, s=4)
    """
    return Cell(quadrant, column, oriented_shape(shape, quadrant)[1] - 1 - row - (column // 2 if central else 0))


def place_of(shape: Shape, cell: Cell, central: bool = False) -> tuple[float, float]:
    """The (row, column) of a cell in the stored Hough image: unwrapped, or of the `central` lines.

    Example:
        >>> place_of((40, 60), Cell("0-45", t=20, s=4))
        (35, 20)
    """
    return oriented_shape(shape, cell.quadrant)[1] - 1 - cell.s - (cell.t // 2 if central else 0), cell.t


def to_picture(shape: Shape, quadrant: str, x: Any, y: Any) -> tuple[Any, Any]:
    """Where F's point (x, y) is in the picture. Takes numbers or arrays.

    Example:
        >>> to_picture((40, 60), "0-45", 10, 0)
        (10, 39)
    """
    flipped, transposed = _placing(quadrant)
    column, row = (x, y) if transposed else (y, x)
    return column, (shape[0] - 1 - row if flipped else row)


def from_picture(shape: Shape, quadrant: str, x: Any, y: Any) -> tuple[Any, Any]:
    """Where the picture's point (x, y) is in F. Takes numbers or arrays.

    Example:
        >>> from_picture((40, 60), "0-45", 10, 39)
        (10, 0)
    """
    flipped, transposed = _placing(quadrant)
    row = shape[0] - 1 - y if flipped else y
    return (x, row) if transposed else (row, x)


def line_through(first: Point, second: Point) -> Line:
    """The line through two different points (x, y) of the picture.

    Raises:
        UsageError: The points are the same.

    Example:
        >>> line_through((0, 5), (10, 5))
        Line(theta_deg=90.0, rho=5.0)
    """
    if first[0] == second[0] and first[1] == second[1]:
        raise UsageError(f"a line needs two different points, but both are {tuple(first)}")
    theta = math.degrees(math.atan2(second[0] - first[0], first[1] - second[1])) % 180 % 180
    return Line(theta, first[0] * math.cos(math.radians(theta)) + first[1] * math.sin(math.radians(theta)))


def cell_to_line(shape: Shape, cell: Cell) -> Line:
    """The line that a cell's pattern approximates.

    Example:
        >>> cell_to_line((40, 60), Cell("0-45", t=0, s=4))
        Line(theta_deg=90.0, rho=35.0)
    """
    quadrant, t, s = cell
    run = max(oriented_shape(shape, quadrant)[0] - 1, 1)
    return line_through(to_picture(shape, quadrant, 0, s), to_picture(shape, quadrant, run, s + t))


def quadrant_of(theta_deg: float) -> Quadrant:
    """The quadrant of the lines whose normal is at θ. A direction that two share goes to the later one.

    Example:
        >>> quadrant_of(70)
        '0-45'
    """
    return QUADRANTS[int((90 - theta_deg) % 180 % 180 // 45)]


def line_to_cell(shape: Shape, line: AnyLine, quadrant: str | None = None) -> Cell:
    """The cell of a line, in its own quadrant unless another is named. Round `t` and `s` for the nearest.

    Raises:
        UsageError: The line is at right angles to the lines of slope 0 in the named quadrant.

    Example:
        >>> cell = line_to_cell((40, 60), Line(30, 25))
        >>> cell.quadrant, round(cell.t), round(cell.s)
        ('45-90', 23, 6)
    """
    theta_deg, rho, *_ = line
    quadrant = quadrant or quadrant_of(theta_deg)
    cos, sin = math.cos(math.radians(theta_deg)), math.sin(math.radians(theta_deg))
    x0, y0 = from_picture(shape, quadrant, rho * cos, rho * sin)
    x1, y1 = from_picture(shape, quadrant, rho * cos - sin, rho * sin + cos)
    if abs(x1 - x0) < 1e-9:
        raise UsageError(f"a line with θ = {theta_deg:g}° has no cell in the quadrant {quadrant}")
    slope = (y1 - y0) / (x1 - x0)
    return Cell(quadrant, slope * (oriented_shape(shape, quadrant)[0] - 1), y0 - slope * x0)


def border_points(shape: Shape, line: AnyLine) -> tuple[Point, Point] | None:
    """Where a line meets the rectangle through the outermost pixels' centres, or None if it misses it.

    Example:
        >>> np.round(border_points((40, 60), Line(90, 5))).tolist()
        [[0.0, 5.0], [59.0, 5.0]]
    """
    cos, sin = math.cos(math.radians(line[0])), math.sin(math.radians(line[0]))
    foot, along = (line[1] * cos, line[1] * sin), (sin, -cos)
    enter, leave = -math.inf, math.inf
    for start, step, size in zip(foot, along, (shape[1] - 1, shape[0] - 1), strict=True):
        if abs(step) > 1e-12:
            near, far = sorted((-start / step, (size - start) / step))
            enter, leave = max(enter, near), min(leave, far)
        elif not -1e-9 <= start <= size + 1e-9:
            return None
    if enter > leave + 1e-9:
        return None
    first, second = ((foot[0] + at * along[0], foot[1] + at * along[1]) for at in (enter, leave))
    return first, second

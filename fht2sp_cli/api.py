"""The public functions. Bad arguments raise ValueError or TypeError, and no input is ever changed."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fht2sp_cli import hough as _hough
from fht2sp_cli.errors import UsageError
from fht2sp_cli.lines.request import Request, ThetaRange
from fht2sp_cli.patterns.method import Method
from fht2sp_cli.resources.context import Context
from fht2sp_cli.settings import QUADRANTS, Settings

if TYPE_CHECKING:
    from fht2sp_cli.lines.found import FoundLine


def transform(
    image: ArrayLike,
    *,
    algorithm: str = "fht2sp",
    lam: float | None = None,
    superpixel: tuple[int, int, int] | None = None,
    quadrant: str = "0-45",
    wrap: bool = True,
    threads: int | None = None,
) -> Any:
    """The sums of a grey image along all its lines.

    Args:
        image: Two dimensions, row 0 on top; boolean, integer or float; any strides and byte order.
        algorithm: "fht2sp", "fht2dt", "asd2" (the exact lines), or another of `patterns.ALGORITHMS`.
        lam: λ in (0, 1], for "fht2sp": lines are less than λ + 1/2 pixels off. The default is 1/2.
        superpixel: (width, height, column), the paper's (ŵ, ĥ, n̂), in place of `lam`.
        quadrant: The directions, in degrees anticlockwise from horizontal: "0-45", "45-90", "90-135",
            "135-180" or "all".
        wrap: Whether a line that leaves the image comes back on the other side, as in the paper.
        threads: By default, one for each processor. It never changes the result.

    Returns:
        An array with a column for each slope t and the largest shift s in row 0, or for "all" a dict of them by
        quadrant. It may be a view in any memory order. Integer sums are exact, in 32 bits or, where the
        pixels' type needs them, 64. Floats keep their type, and a NaN spreads to every line through it.
    """
    settings = _settings(algorithm, lam, superpixel, quadrant, wrap)
    results = list(_hough.transform(_hough.as_image(image), settings, Context.default(threads)))
    return dict(zip(QUADRANTS, results, strict=True)) if quadrant == "all" else results[0]


def backproject(
    hough: ArrayLike | Mapping[str, ArrayLike],
    shape: tuple[int, int],
    *,
    algorithm: str = "fht2sp",
    lam: float | None = None,
    superpixel: tuple[int, int, int] | None = None,
    quadrant: str = "0-45",
    wrap: bool = True,
    threads: int | None = None,
) -> NDArray[Any]:
    """The exact transpose of `transform` with the same arguments. It is not an inverse.

    Each pixel of an image of `shape` (rows, columns) gets the sum of the cells whose lines take it. For
    `quadrant="all"`, `hough` is a dict by quadrant, and the four back-projections are added.
    """
    settings = _settings(algorithm, lam, superpixel, quadrant, wrap)
    if isinstance(hough, Mapping) != (quadrant == "all"):
        raise TypeError('give a dict by quadrant with quadrant="all", and one array with any other quadrant')
    given = hough if isinstance(hough, Mapping) else {quadrant: hough}
    if missing := [name for name in settings.quadrants if name not in given]:
        raise UsageError(f"the Hough images lack the quadrant {missing[0]}")
    arrays = {name: np.asarray(given[name]) for name in settings.quadrants}
    return _hough.backproject(arrays, _hough.check_shape(shape), settings, Context.default(threads))


def sinogram(
    image: ArrayLike,
    theta: ArrayLike | None = None,
    *,
    algorithm: str = "fht2sp",
    lam: float | None = None,
    superpixel: tuple[int, int, int] | None = None,
    threads: int | None = None,
) -> NDArray[Any]:
    """The projections of a grey image, as `skimage.transform.radon(circle=False, preserve_range=True)` has them.

    Args:
        image: As for `transform`, like the arguments after `theta`.
        theta: Angles in degrees, of any size and in any order. The default is 0, 1, ... 179.

    Returns:
        An array with ceil(√2 × the longer side) rows and a column for each angle: float32 for an image of
        float32 or float16, and otherwise float64.
    """
    from fht2sp_cli import radon

    angles = radon.even_angles(180) if theta is None else radon.as_angles(theta)
    return radon.sinogram(_hough.as_image(image), angles, _method(algorithm, lam, superpixel), Context.default(threads))


def find_lines(
    image: ArrayLike,
    *,
    find: str = "auto",
    top: int | None = None,
    theta_range: tuple[float, float] | None = None,
    algorithm: str = "fht2sp",
    lam: float | None = None,
    superpixel: tuple[int, int, int] | None = None,
    threads: int | None = None,
) -> "list[FoundLine]":
    """The straight lines in a grey image, best first.

    Args:
        image: As for `transform`, like the arguments after `theta_range`. Its values must be finite.
        find: "bright" or "dark" strokes, "edges" (with strokes of both kinds), or "auto" to pick from the image.
        top: How many lines to keep at most.
        theta_range: Only θ from the first angle up to the second, in degrees. (175, 5) is near vertical.

    Returns:
        Named tuples (theta_deg, rho, x0, y0, x1, y1, score). A line is rho = x·cos θ + y·sin θ, with θ in
        [0, 180), the origin at the centre of the top left pixel, and y down. The points are where it meets the
        border. The score tells how far it stands out from its background, in standard deviations of the noise.
    """
    from fht2sp_cli.lines.found import describe
    from fht2sp_cli.lines.search import search

    request = Request(find, top, ThetaRange.between(theta_range), _method(algorithm, lam, superpixel))
    pixels = _hough.as_image(image)
    return [describe(segment, pixels.shape) for segment in search(pixels, request, Context.default(threads)).segments]


def _settings(algorithm: str, lam: float | None, superpixel: Any, quadrant: str, wrap: bool) -> Settings:
    return Settings(_method(algorithm, lam, superpixel), quadrant, wrap)


def _method(algorithm: str, lam: float | None, superpixel: Any) -> Method:
    return Method(algorithm, lam, superpixel)

"""The public functions. Bad arguments raise ValueError or TypeError, and no input is ever changed."""

import os
import warnings
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypedDict, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fht2sp_cli.analysis.choice import ErrorTarget
from fht2sp_cli.errors import UsageError
from fht2sp_cli.geometry import QUADRANTS, FoundLine, Quadrant, Skew
from fht2sp_cli.ops import hough as _hough
from fht2sp_cli.ops.angles import as_angles, even_angles
from fht2sp_cli.ops.lines.options import Find, LineOptions, ThetaRange
from fht2sp_cli.ops.options import DTYPES, Filter, HoughOptions, Op, SliceOptions, check_count, check_max_angle
from fht2sp_cli.patterns import Algorithm
from fht2sp_cli.patterns.method import Method, MethodByWidth
from fht2sp_cli.resources.limits import as_size
from fht2sp_cli.resources.workspace import Context

Folder = str | os.PathLike[str]


class _Shared(TypedDict, total=False):
    """The arguments of `transform` that do not decide between an array and a dict."""

    algorithm: Algorithm
    lam: float | None
    superpixel: tuple[int, int, int] | None
    max_error: float | None
    wrap: bool
    central: bool
    op: Op
    dtype: DTypeLike | None
    threads: int | None
    max_memory: int | str | None
    scratch_dir: Folder | None


class PlanCacheInfo(NamedTuple):
    """The bytes that the cached plans take, and the most that they may take."""

    size: int
    limit: int


@overload
def transform(image: ArrayLike, *, quadrant: Quadrant = ..., **others: Unpack[_Shared]) -> NDArray[Any]: ...
@overload
def transform(
    image: ArrayLike, *, quadrant: Literal["all"], **others: Unpack[_Shared]
) -> dict[Quadrant, NDArray[Any]]: ...
def transform(
    image: ArrayLike,
    *,
    algorithm: Algorithm = "fht2sp",
    lam: float | None = None,
    superpixel: tuple[int, int, int] | None = None,
    max_error: float | None = None,
    quadrant: Quadrant | Literal["all"] = "0-45",
    wrap: bool = True,
    central: bool = False,
    op: Op = "sum",
    dtype: DTypeLike | None = None,
    threads: int | None = None,
    max_memory: int | str | None = None,
    scratch_dir: Folder | None = None,
) -> NDArray[Any] | dict[Quadrant, NDArray[Any]]:
    """The sums of a grey image along all its lines.

    Args:
        image: Two dimensions, row 0 on top; boolean, integer or float; any strides and byte order.
        algorithm: "fht2sp", "polyline" (faster), "fht2dt", "asd2" (the exact lines), or another `Algorithm`.
        lam: λ in (0, 1], by default 1/2. The lines of "fht2sp" and "polyline" are at most λ + 1/2 pixels off.
        superpixel: (width, height, column), the paper's (ŵ, ĥ, n̂), in place of `lam`.
        max_error: In place of those three: take the cheapest method whose measured error is at most this.
        quadrant: The directions, in degrees anticlockwise from horizontal: "0-45", "45-90", "90-135",
            "135-180" or "all".
        wrap: Whether a line that leaves the image comes back on the other side, as in the paper.
        central: Take only the lines that cross the middle of the image. They are not wrapped, whatever `wrap` says.
        op: "mean", "min" or "max" of the pixels that a line takes, in place of their "sum". A line that takes
            none gives 0. Means are floats, and the extremes keep the pixels' type.
        threads: By default, one for each processor. It never changes the result.
        dtype: The result's type. It is refused if the sums may not fit.
        max_memory: A limit on the whole process's memory, in bytes or like "2G". Arrays beyond it, the result
            too, are kept in memory-mapped files in `scratch_dir`.

    Returns:
        An array with a column for each slope t and the largest shift s in row 0, or for "all" a dict of them by
        quadrant. It may be a view in any memory order. Integer sums are exact, in 32 bits or, where the
        pixels' type needs them, 64. Floats keep their type, and a NaN spreads to every line through it.
    """
    options = HoughOptions(
        _method(algorithm, lam, superpixel, max_error), quadrant, wrap, dtype=_type_name(dtype), central=central, op=op
    )
    context = Context.of(threads, max_memory, scratch_dir)
    sums = _hough.transform(_hough.as_image(image), options, context)
    results = [_hough.as_type(each, options.dtype, context) for each in sums]
    return dict(zip(QUADRANTS, results, strict=True)) if quadrant == "all" else results[0]


def backproject(
    hough: ArrayLike | Mapping[Quadrant, ArrayLike] | Mapping[str, ArrayLike],
    shape: tuple[int, int],
    *,
    algorithm: Algorithm = "fht2sp",
    lam: float | None = None,
    superpixel: tuple[int, int, int] | None = None,
    max_error: float | None = None,
    quadrant: Quadrant | Literal["all"] | None = None,
    wrap: bool = True,
    central: bool = False,
    dtype: DTypeLike | None = None,
    threads: int | None = None,
    max_memory: int | str | None = None,
    scratch_dir: Folder | None = None,
) -> NDArray[Any]:
    """The exact transpose of `transform` with the same arguments. It is not an inverse.

    Each pixel of an image of `shape` (rows, columns) gets the sum of the cells whose lines take it. A dict by
    quadrant implies `quadrant="all"`, and its four back-projections are added. An array is taken as "0-45".
    """
    if quadrant is None:
        quadrant = "all" if isinstance(hough, Mapping) else "0-45"
    options = HoughOptions(
        _method(algorithm, lam, superpixel, max_error), quadrant, wrap, dtype=_type_name(dtype), central=central
    )
    context = Context.of(threads, max_memory, scratch_dir)
    image = _hough.backproject(_by_quadrant(hough, options), _hough.check_shape(shape), options, context)
    return _hough.as_type(image, options.dtype, context)


def sinogram(
    image: ArrayLike,
    theta: ArrayLike | None = None,
    *,
    algorithm: Algorithm = "fht2sp",
    lam: float | None = None,
    superpixel: tuple[int, int, int] | None = None,
    max_error: float | None = None,
    dtype: DTypeLike | None = None,
    threads: int | None = None,
    max_memory: int | str | None = None,
    scratch_dir: Folder | None = None,
) -> NDArray[Any]:
    """The projections of a grey image, as `skimage.transform.radon(circle=False, preserve_range=True)` has them.

    Args:
        image: As for `transform`, like the arguments after `theta`.
        theta: Angles in degrees, of any size and in any order. The default is 0, 1, ... 179.

    Returns:
        An array with ceil(√2 × the longer side) rows and a column for each angle: float32 for an image of
        float32 or float16, and otherwise float64.
    """
    from fht2sp_cli.ops import sinogram as _sinogram

    angles = even_angles(180) if theta is None else as_angles(theta)
    method, context = _method(algorithm, lam, superpixel, max_error), Context.of(threads, max_memory, scratch_dir)
    return _sinogram.sinogram(_hough.as_image(image), angles, method, _type_name(dtype), context)


def reconstruct(
    sinogram: ArrayLike,
    theta: ArrayLike | None = None,
    *,
    center: float | Literal["auto"] | None = None,
    size: int | tuple[int, int] | None = None,
    filter: Filter = "ramp",
    iterations: int = 0,
    angles_in: Literal["columns", "rows"] = "columns",
    algorithm: Algorithm = "fht2sp",
    lam: float | None = None,
    superpixel: tuple[int, int, int] | None = None,
    max_error: float | None = None,
    dtype: DTypeLike | None = None,
    threads: int | None = None,
    max_memory: int | str | None = None,
    scratch_dir: Folder | None = None,
) -> NDArray[Any]:
    """A slice from its parallel projections."""
    from fht2sp_cli.ops import reconstruct as _reconstruct

    method = _method(algorithm, lam, superpixel, max_error)
    options = SliceOptions(angles_in, center, filter, iterations, method, _type_name(dtype) or "float32")
    values, angles = _as_sinogram(sinogram, theta, options)
    _reconstruct.check_layout(values.shape, len(angles), options)
    size = options.oriented(values.shape)[1] if size is None else size
    shape = _hough.check_shape(size if np.ndim(size) else (size, size))
    if notice := _reconstruct.notice(angles):
        warnings.warn(notice, stacklevel=2)
    return _reconstruct.reconstruct(values, angles, shape, options, Context.of(threads, max_memory, scratch_dir))[0]


def find_center(
    sinogram: ArrayLike, theta: ArrayLike | None = None, *, angles_in: Literal["columns", "rows"] = "columns"
) -> float | None:
    """The detector on which the axis of rotation falls."""
    from fht2sp_cli.ops import center
    from fht2sp_cli.ops.reconstruct import as_projections

    options = SliceOptions(angles_in)
    values, angles = _as_sinogram(sinogram, theta, options)
    return center.find_center(as_projections(values, angles, options), angles, Context.of())


def invert(
    hough: Mapping[Quadrant, ArrayLike] | Mapping[str, ArrayLike],
    shape: tuple[int, int],
    *,
    iterations: int | None = None,
    algorithm: Algorithm = "fht2sp",
    lam: float | None = None,
    superpixel: tuple[int, int, int] | None = None,
    max_error: float | None = None,
    quadrant: Literal["all"] | None = None,
    wrap: bool = True,
    central: bool = False,
    dtype: DTypeLike | None = None,
    threads: int | None = None,
    max_memory: int | str | None = None,
    scratch_dir: Folder | None = None,
) -> NDArray[Any]:
    """The image whose Hough image is given."""
    from fht2sp_cli.ops import invert as _invert

    present = list(hough) if isinstance(hough, Mapping) else [quadrant or QUADRANTS[0]]
    if missing := [name for name in QUADRANTS if name not in present or quadrant not in (None, "all")]:
        raise UsageError(
            f"the Hough image lacks the quadrants {', '.join(missing)}, and the image takes all four; "
            'give the dict from transform(image, quadrant="all")'
        )
    if iterations is not None:
        check_count(iterations, "iterations", 1)
    options = HoughOptions(
        _method(algorithm, lam, superpixel, max_error), "all", wrap, dtype=_type_name(dtype), central=central
    )
    context = Context.of(threads, max_memory, scratch_dir)
    found = _invert.invert(_by_quadrant(hough, options), _hough.check_shape(shape), options, None, iterations, context)
    if iterations is None and (doubt := found.doubt(options)):
        warnings.warn(doubt, stacklevel=2)
    return found.image


def find_lines(
    image: ArrayLike,
    *,
    find: Find = "auto",
    top: int | None = None,
    theta_range: tuple[float, float] | None = None,
    segments: bool = False,
    mask: ArrayLike | None = None,
    min_score: float | None = None,
    min_length: float | None = None,
    algorithm: Algorithm | None = None,
    lam: float | None = None,
    superpixel: tuple[int, int, int] | None = None,
    max_error: float | None = None,
    threads: int | None = None,
    max_memory: int | str | None = None,
    scratch_dir: Folder | None = None,
) -> list[FoundLine]:
    """The straight lines in a picture, best first.

    Args:
        image: Grey (rows, columns), or RGB or RGBA with a last axis of 3 or 4. Its values must be finite.
        find: "bright" or "dark" strokes; "edges", which are steps and strokes of both kinds; "auto" to pick one
            of those; or "steps" for every step in brightness, so both sides of a stroke.
        top: How many lines to keep at most.
        theta_range: Only θ from the first angle up to the second, in degrees. (175, 5) is near vertical.
        segments: Give each drawn stretch with its own ends, in place of whole lines.
        mask: Non-zero where to look. Other pixels are unknown, and may be NaN. The mask's border is no line.
        min_score: The least score; by default 6.
        min_length: The least drawn length in pixels; by default 5% of the longer side, or 2% for segments.
        algorithm: It only proposes lines, and is "polyline" unless one is asked for. This and the arguments after
            it are as for `transform`.

    Returns:
        Named tuples (theta_deg, rho, x0, y0, x1, y1, score). A line is rho = x·cos θ + y·sin θ, with θ in
        [0, 180), the origin at the centre of the top left pixel, and y down. The points are where it meets the
        border, or a segment's ends. The score tells how far it stands out from its background, in standard
        deviations of the noise.
    """
    from fht2sp_cli.ops.lines.search import as_mask, search

    if algorithm is None:
        algorithm = "polyline" if lam is None and superpixel is None and max_error is None else "fht2sp"
    method = _method(algorithm, lam, superpixel, max_error)
    options = LineOptions(find, top, ThetaRange.between(theta_range), method, segments, min_score, min_length)
    context = Context.of(threads, max_memory, scratch_dir)
    pixels = _as_grey(image, context)
    return search(pixels, None if mask is None else as_mask(mask, pixels.shape, context), options, context).lines


def find_skew(
    image: ArrayLike,
    *,
    max_angle: float = 45,
    threads: int | None = None,
    max_memory: int | str | None = None,
    scratch_dir: Folder | None = None,
) -> Skew:
    """How far a scanned page is turned anticlockwise.

    Args:
        image: Grey (rows, columns), or RGB or RGBA with a last axis of 3 or 4. The ink may be dark or light.
        max_angle: The largest angle to either side, in degrees, up to 90. An upside-down page cannot be told.

    Returns:
        A named tuple (angle_deg, confidence). The angle is None for a page with no direction within `max_angle`.
        The confidence, from 0 to 1, is how far the best direction's score is above that of any other.
    """
    from fht2sp_cli.ops import skew

    context = Context.of(threads, max_memory, scratch_dir)
    return skew.find_skew(_as_grey(image, context), check_max_angle(max_angle), context)


def plan_cache_info() -> PlanCacheInfo:
    """The bytes that the cached plans take now, and their limit. A plan serves every image of one width."""
    return PlanCacheInfo(*_hough.plan_cache())


def set_plan_cache_size(size: int | str) -> None:
    """Limit the cached plans to `size`, in bytes or like "1G". The default is 256 MiB, and 0 turns caching off."""
    _hough.limit_plans(as_size(size, "size"))


def clear_plan_cache() -> None:
    """Drop all cached plans. The next call at each width plans again."""
    _hough.clear_plans()


def _method(algorithm: str, lam: float | None, superpixel: Any, max_error: float | None) -> MethodByWidth:
    if max_error is None:
        return Method(algorithm, lam, superpixel)
    if algorithm != "fht2sp" or lam is not None or superpixel is not None:
        raise UsageError("max_error picks the method; leave out algorithm, lam and superpixel")
    return ErrorTarget(max_error)


def _type_name(dtype: DTypeLike | None) -> str | None:
    if dtype is not None and np.dtype(dtype).name not in DTYPES:
        raise UsageError(f"dtype must be one of {', '.join(DTYPES)}, not {np.dtype(dtype)}")
    return None if dtype is None else np.dtype(dtype).name


def _by_quadrant(hough: Any, options: HoughOptions) -> dict[str, NDArray[Any]]:
    if isinstance(hough, Mapping) != (options.quadrant == "all"):
        raise TypeError('give a dict by quadrant with quadrant="all", and one array with any other quadrant')
    given = hough if isinstance(hough, Mapping) else {options.quadrant: hough}
    if missing := [name for name in options.quadrants if name not in given]:
        raise UsageError(f"the Hough images lack the quadrant {missing[0]}")
    return {name: _hough.as_numbers(given[name]) for name in options.quadrants}


def _as_sinogram(sinogram: ArrayLike, theta: Any, options: SliceOptions) -> tuple[NDArray[Any], NDArray[Any]]:
    values = _hough.as_numbers(sinogram)
    if values.ndim != 2:
        raise UsageError(f"a sinogram has two dimensions, but the shape is {values.shape}; give one slice's at a time")
    count, _ = options.oriented(_hough.check_shape(values.shape))
    return values, even_angles(count) if theta is None else as_angles(theta)


def _as_grey(image: ArrayLike, context: Context) -> NDArray[Any]:
    """A grey image, or a colour one made grey as a file would be."""
    pixels = _hough.as_numbers(image)
    if pixels.ndim != 3 or pixels.shape[2] not in (3, 4):
        return _hough.as_image(pixels)
    from fht2sp_cli.files.grey import grey_of

    _hough.check_shape(pixels.shape[:2])
    return grey_of(pixels, context.workspace)

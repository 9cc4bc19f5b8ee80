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
from fht2sp_cli.ops.options import DTYPES, HoughOptions, Op, check_count, check_max_angle
from fht2sp_cli.ops.slice_options import Filter, SliceOptions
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

    The default is a quarter of the directions, with lines that wrap around the image. For every line, give
    `quadrant="all", wrap=False`.

    Args:
        image: (rows, columns), with row 0 on top; boolean, integer or float; any strides and byte order.
        algorithm: "fht2sp", "polyline" (faster), "asd2" (the exact lines), or another `Algorithm`.
        lam: λ in (0, 1], by default 1/2. The lines of "fht2sp" and "polyline" are at most λ + 1/2 pixels off.
        superpixel: In place of `lam`: the (width, height, column) of the block of finer cells that "fht2sp" takes
            each pixel for. The column holds the pixel's value. A larger block gives straighter lines.
        max_error: In place of those three: take the cheapest method whose measured error is at most this.
        quadrant: The directions, in degrees anticlockwise from horizontal: "0-45", "45-90", "90-135",
            "135-180" or "all".
        wrap: Whether a line that leaves the image comes back on the other side, as in the paper.
        central: Take only the lines that cross the middle of the image. They are not wrapped, whatever `wrap` says.
        op: "mean", "min" or "max" of the pixels that a line takes, in place of their "sum". A line that takes
            none gives 0. Means are floats, and the extremes keep the pixels' type.
        dtype: The result's type.
        threads: By default OMP_NUM_THREADS, or one for each processor. It never changes the result.
        max_memory: A limit on the whole process's memory, in bytes or like "2G". Arrays beyond it, the result
            too, are kept in memory-mapped files.
        scratch_dir: The folder for those files.

    Returns:
        An array, or for "all" a dict of arrays by quadrant. Let (h, w) be the image's shape for "0-45" and "135-180",
        and the reverse for the others. The array is (h, w), or (h + w - 1, w) without wrapping. The line that starts
        at shift s and moves by t pixels is in column t and row h - 1 - s; `geometry` converts to angles.
        The array may be a view in any memory order. Integer sums are exact, in 32 bits or, where the pixels' type
        needs them, 64. Floats keep their type, and a NaN spreads to every line through it.

    Raises:
        UsageError: The image's shape or an argument makes no sense. It is a ValueError.
        DataError: The image is masked, or the sums might not fit the result's type. It is a ValueError.
        TypeError: The image holds no real numbers.
        ResourceError: Memory or disk space is too small.

    Example:
        >>> image = np.eye(4, dtype=np.uint8)[::-1]  # a line that rises by 3 from the bottom left
        >>> transform(image).tolist()
        [[1, 0, 0, 0], [1, 1, 0, 0], [1, 2, 2, 0], [1, 1, 2, 4]]
        >>> transform(np.ones((20, 30)), quadrant="all", wrap=False)["45-90"].shape
        (49, 20)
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
    """Spread each cell of a Hough image back along its line: the exact transpose of `transform`, not its inverse.

    Args:
        hough: An array in the layout that `transform` gives, or a dict of all four by quadrant.
        shape: The image's (rows, columns).
        quadrant: By default "all" for a dict, whose four back-projections are added, and "0-45" for an array.
            It and the other arguments must be those that `transform` was given.

    Returns:
        An array of `shape`, in which each pixel has the sum of the cells whose lines take it. Types widen as in
        `transform`, so uint32 gives uint64.

    Raises:
        UsageError: `hough` does not belong to an image of `shape` or lacks a quadrant, or an argument makes no sense.
        DataError: `hough` is masked, or the sums might not fit their type.
        TypeError: `hough` holds no real numbers, or is a dict where `quadrant` names one array.
        ResourceError: Memory or disk space is too small.

    Example:
        >>> cell = np.zeros((3, 3), np.uint8)
        >>> cell[2, 2] = 1  # the line from the bottom left that rises by 2
        >>> backproject(cell, (3, 3)).tolist()
        [[0, 0, 1], [0, 1, 0], [1, 0, 0]]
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
        image: (rows, columns). It and the arguments after `theta` are as for `transform`.
        theta: Angles in degrees, of any size and in any order. The default is 0, 1, ... 179. At 0 the projection
            holds the sums of the columns.

    Returns:
        An array of (detectors, angles), with ceil(√2 × the longer side) detectors one pixel apart. The image's middle
        falls on detector `detectors // 2`. It is float32 for an image of float32 or float16, and otherwise float64.

    Raises:
        UsageError: An angle is not finite, or `dtype` is no float type. Other errors are as for `transform`.

    Example:
        >>> views = sinogram(np.ones((20, 30)), [0, 90])
        >>> views.shape, views[21].round(6).tolist()
        ((43, 2), [20.0, 30.0])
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
    """A slice from its parallel projections, by filtered back-projection as in `skimage.transform.iradon`.

    Args:
        sinogram: (detectors, angles) of line integrals, with detectors one pixel apart.
        theta: The angles in degrees, in any order and spacing. By default they are evenly spread over 180°,
            without 180 itself. A warning is given if they look like radians, or leave a wide gap.
        center: The detector, from 0, on which the axis of rotation falls; by default `detectors // 2`.
            "auto" uses `find_center`.
        size: The slice's side, or its (rows, columns). The default is the number of detectors.
        filter: From the sharpest to the least noisy: "ramp", "shepp-logan", "cosine", "hamming" or "hann".
        iterations: Steps of least squares, which lessen the streaks of few angles. 5 is enough.
        angles_in: "rows" for a sinogram of (angles, detectors).
        dtype: float32, the default, or float64. The other arguments are as for `transform`.

    Returns:
        The slice, with the axis at (rows // 2, columns // 2). It is 0 beyond half the detector's length from there.

    Raises:
        DataError: The count of angles does not match the sinogram, that holds NaN or infinity, or "auto" has too
            few angles.
        UsageError: The sinogram is not two-dimensional, or an argument makes no sense.
        TypeError: The sinogram or the angles hold no real numbers.
        ResourceError: Memory or disk space is too small.

    Example:
        >>> y, x = np.ogrid[-32:32, -32:32]
        >>> disc = x**2 + y**2 < 20**2
        >>> found = reconstruct(sinogram(disc), size=64)
        >>> found.shape, round(float(found[24:40, 24:40].mean()), 1)
        ((64, 64), 1.0)
    """
    from fht2sp_cli.ops import reconstruct as _reconstruct

    method = _method(algorithm, lam, superpixel, max_error)
    options = SliceOptions(angles_in, center, filter, iterations, method, _type_name(dtype) or "float32")
    values, angles = _as_sinogram(sinogram, theta, options)
    _reconstruct.check_layout(values.shape, len(angles), options)
    size = options.oriented(values.shape)[1] if size is None else size
    shape = _hough.check_shape(size if np.ndim(size) else (size, size))
    if notice := _reconstruct.notice(angles):
        warnings.warn(notice, stacklevel=2)
    if theta is None and (other := _reconstruct.likelier_layout(values, options)):
        warnings.warn(f"the sinogram seems to have its angles in {other}; give angles_in={other!r}", stacklevel=2)
    return _reconstruct.reconstruct(values, angles, shape, options, Context.of(threads, max_memory, scratch_dir))[0]


def find_center(
    sinogram: ArrayLike, theta: ArrayLike | None = None, *, angles_in: Literal["columns", "rows"] = "columns"
) -> float | None:
    """The detector on which the axis of rotation falls, to give to `reconstruct` as `center`.

    Args:
        sinogram: (detectors, angles). It and the other arguments are as for `reconstruct`.

    Returns:
        A position counted from detector 0, rounded to 0.01; or None if the sinogram is blank. The axis must lie in
        the middle three quarters of the detector.

    Raises:
        DataError: There are fewer than 12 angles, or they leave a wide gap. Other errors are as for `reconstruct`.

    Example:
        >>> y, x = np.ogrid[-32:32, -32:32]
        >>> views = sinogram((x - 9) ** 2 + y**2 < 12**2)  # 91 detectors, about number 45
        >>> round(find_center(views[5:]))
        40
    """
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
    """The image whose Hough image is given, found by least squares.

    Args:
        hough: The dict from `transform(image, quadrant="all")`. With `wrap=False` it takes the fewest steps.
        shape: The image's (rows, columns).
        iterations: The most steps to take. By default it goes on until the image no longer changes, and warns if
            100 steps are not enough.
        dtype: The result's type. The other arguments must be those that `transform` was given.

    Returns:
        An array of `shape`. If whole numbers give exactly these integer sums, it has them, in the smallest type that
        holds them. Otherwise it has the floats that fit best. A warning is given if no image has these sums, as when
        they were made with another `lam` or `algorithm`.

    Raises:
        UsageError: `hough` does not belong to an image of `shape` or lacks a quadrant, or an argument makes no sense.
        DataError: `hough` is not finite, or `dtype` cannot hold the image.
        TypeError: `hough` holds no real numbers.
        ResourceError: Memory or disk space is too small.

    Example:
        >>> image = np.random.default_rng(0).integers(0, 256, (30, 40), np.uint8)
        >>> hough = transform(image, quadrant="all", wrap=False)
        >>> np.array_equal(invert(hough, image.shape, wrap=False), image)
        True
    """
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
    if doubt := found.doubt(options, iterations):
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

    Raises:
        UsageError: The image's shape or an argument makes no sense.
        DataError: A pixel that the mask does not hide is NaN or infinite, or the mask is of another shape.
        TypeError: The image holds no real numbers.
        ResourceError: Memory or disk space is too small.

    Example:
        >>> image = np.zeros((100, 150), np.uint8)
        >>> image[40] = 200
        >>> [(round(line.theta_deg), round(line.rho)) for line in find_lines(image)]
        [(90, 40)]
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

    Raises:
        UsageError: The image's shape or an argument makes no sense.
        DataError: A pixel is NaN or infinite.
        TypeError: The image holds no real numbers.
        ResourceError: Memory or disk space is too small.

    Example:
        >>> y, x = np.mgrid[:400, :600]
        >>> rows = (y + x * np.tan(np.radians(2))) % 30 > 4  # dark rules that rise to the right
        >>> round(find_skew(rows).angle_deg, 1)
        2.0
    """
    from fht2sp_cli.ops import skew

    context = Context.of(threads, max_memory, scratch_dir)
    return skew.find_skew(_as_grey(image, context, on_paper=True), check_max_angle(max_angle), context)


def plan_cache_info() -> PlanCacheInfo:
    """The bytes that the cached plans take now, and their limit. A plan serves every image of one width.

    Example:
        >>> info = plan_cache_info()
        >>> info.size <= info.limit
        True
    """
    return PlanCacheInfo(*_hough.plan_cache())


def set_plan_cache_size(size: int | str) -> None:
    """Limit the cached plans to `size`, in bytes or like "1G". The default is 256 MiB, and 0 turns caching off.

    Raises:
        UsageError: `size` is negative, or no size.

    Example:
        >>> set_plan_cache_size("256M")
        >>> plan_cache_info().limit // 2**20
        256
    """
    _hough.limit_plans(as_size(size, "size"))


def clear_plan_cache() -> None:
    """Drop all cached plans, and the freed arrays that were kept for reuse. The next call at each width plans again.

    Example:
        >>> clear_plan_cache()
        >>> plan_cache_info().size
        0
    """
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


def _as_grey(image: ArrayLike, context: Context, on_paper: bool = False) -> NDArray[Any]:
    """A grey image, or a colour one made grey as a file would be."""
    pixels = _hough.as_numbers(image)
    if pixels.ndim != 3 or pixels.shape[2] not in (3, 4):
        return _hough.as_image(pixels)
    from fht2sp_cli.files.grey import grey_of

    _hough.check_shape(pixels.shape[:2])
    return grey_of(pixels, context.workspace, on_paper)

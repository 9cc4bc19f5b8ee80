"""From an image to its projections, and back."""

from __future__ import annotations

import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fht2sp_cli.api.arguments import Folder, method_of, type_name
from fht2sp_cli.errors import UsageError
from fht2sp_cli.ops.arrays import as_image, as_numbers, check_shape
from fht2sp_cli.ops.tomography import center as _center
from fht2sp_cli.ops.tomography import reconstruct as _reconstruct
from fht2sp_cli.ops.tomography import sinogram as _sinogram
from fht2sp_cli.ops.tomography.angles import as_angles, even_angles
from fht2sp_cli.ops.tomography.options import ANGLE_COUNT, Filter, SliceOptions
from fht2sp_cli.patterns import DEFAULT_ALGORITHM, Algorithm
from fht2sp_cli.resources.workspace import Context


def sinogram(
    image: ArrayLike,
    theta: ArrayLike | None = None,
    *,
    algorithm: Algorithm = DEFAULT_ALGORITHM,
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
    angles = even_angles(ANGLE_COUNT) if theta is None else as_angles(theta)
    method, context = method_of(algorithm, lam, superpixel, max_error), Context.of(threads, max_memory, scratch_dir)
    return _sinogram.sinogram(as_image(image), angles, method, type_name(dtype), context)


def reconstruct(
    sinogram: ArrayLike,
    theta: ArrayLike | None = None,
    *,
    center: float | Literal["auto"] | None = None,
    size: int | tuple[int, int] | None = None,
    filter: Filter = "ramp",
    iterations: int = 0,
    angles_in: Literal["columns", "rows"] = "columns",
    algorithm: Algorithm = DEFAULT_ALGORITHM,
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
    method = method_of(algorithm, lam, superpixel, max_error)
    options = SliceOptions(angles_in, center, filter, iterations, method, type_name(dtype) or "float32")
    values, angles = _as_sinogram(sinogram, theta, options)
    _reconstruct.check_layout(values.shape, len(angles), options)
    size = options.oriented(values.shape)[1] if size is None else size
    shape = check_shape(size if np.ndim(size) else (size, size))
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
    options = SliceOptions(angles_in)
    values, angles = _as_sinogram(sinogram, theta, options)
    return _center.find_center(_reconstruct.as_projections(values, angles, options), angles, Context.of())


def _as_sinogram(sinogram: ArrayLike, theta: Any, options: SliceOptions) -> tuple[NDArray[Any], NDArray[Any]]:
    values = as_numbers(sinogram)
    if values.ndim != 2:
        raise UsageError(f"a sinogram has two dimensions, but the shape is {values.shape}; give one slice's at a time")
    count, _ = options.oriented(check_shape(values.shape))
    return values, even_angles(count) if theta is None else as_angles(theta)

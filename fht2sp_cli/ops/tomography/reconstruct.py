"""A slice from its parallel projections: filtered back-projection, and least squares for few angles.

Layout, direction, filters and scale are those of `skimage.transform.iradon`. Projections have a row for each angle.
"""

import math
from collections.abc import Callable
from itertools import islice

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.errors import Argument, DataError, UsageError
from fht2sp_cli.ops.arrays import peak
from fht2sp_cli.ops.ramp import fast_length, filter_rows, ramp
from fht2sp_cli.ops.solver import conjugate_gradients
from fht2sp_cli.ops.tomography import angles as angle_sets
from fht2sp_cli.ops.tomography.center import find_center
from fht2sp_cli.ops.tomography.options import SliceOptions
from fht2sp_cli.ops.tomography.rays import Rays
from fht2sp_cli.resources.workspace import Array, Context, bands

_WINDOWS: dict[str, Callable[[Array], Array]] = {  # of the frequency, in cycles for each detector
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}
# The weight of the squared differences between neighbouring pixels, beside the misfit. It keeps the sharpness of the
# ramp filter. With none, further steps would fit the noise and the aliasing in the data, and make the slice worse.
_SMOOTHNESS = 1 / 8


def check_layout(shape: geometry.Shape, count: int, options: SliceOptions) -> None:
    """Refuse a sinogram of this shape, if it has not `count` angles or the axis misses it."""
    have, detectors = options.oriented(shape)
    if have != count:
        cause = f"there are {count:,} angles, but the sinogram has {have:,} {options.angles_in}"
        if detectors == count:
            other = "rows" if options.angles_in == "columns" else "columns"
            raise DataError(f"{cause}; it has {count:,} {other}, so give ", Argument("angles_in", other))
        raise DataError(f"{cause}; give an angle for each")
    if isinstance(center := options.center, float) and not 0 <= center <= detectors - 1:
        raise UsageError(
            Argument("center"), f" counts from the first detector, so it is 0 to {detectors - 1}, not {center:g}"
        )


def notice(angles: Array) -> str | None:
    """What is odd about these angles."""
    if doubt := angle_sets.radians_notice(angles):
        return doubt
    wedge = angle_sets.missing_wedge(angles)
    return f"the angles leave out {wedge:g}° of the half turn, so the slice will be smeared" if wedge else None


def likelier_layout(sinogram: Array, options: SliceOptions) -> str | None:
    """The other `angles_in`, if the data speak for it: every projection of a slice has about the same total."""
    with np.errstate(all="ignore"):
        totals = {name: sinogram.sum(axis, dtype=float) for axis, name in enumerate(("columns", "rows"))}
        spreads = {name: each.std() / abs(each.mean()) for name, each in totals.items()}
    other = "rows" if options.angles_in == "columns" else "columns"
    return other if min(sinogram.shape) > 2 and spreads[options.angles_in] > max(0.1, 4 * spreads[other]) else None


def as_projections(sinogram: Array, angles: Array, options: SliceOptions) -> Array:
    check_layout(sinogram.shape, len(angles), options)
    if not np.isfinite([sinogram.min(), sinogram.max()]).all():
        count = sum(np.count_nonzero(~np.isfinite(sinogram[band])) for band in bands(*sinogram.shape))
        raise DataError(f"the sinogram has NaN or infinity in {count:,} of its values; replace them with numbers")
    return sinogram.T if options.angles_in == "columns" else sinogram


def reconstruct(
    sinogram: Array, angles: Array, shape: geometry.Shape, options: SliceOptions, context: Context
) -> tuple[Array, float | None]:
    """The slice around the axis, and the axis's detector. The slice is 0 beyond half the detector's length."""
    projections = as_projections(sinogram, angles, options)
    middle = projections.shape[1] // 2
    if isinstance(options.center, str):
        center = find_center(projections, angles, context)
    else:
        center = middle if options.center is None else options.center
    scale = peak(projections) or 1.0
    scaled = context.workspace.array(projections.shape, options.dtype, "the projections", cleared=False)
    for band in bands(*scaled.shape):  # so that nothing overflows or underflows on the way
        scaled[band] = projections[band] / np.float64(scale)
    scan = _Scan(scaled, angles, middle if center is None else center, options, context)
    if options.iterations:
        image = _framed(scan.refined(), shape, context)
    else:
        image = scan.filtered_back_projection(shape, context)
    if peak(image) * scale > float(np.finfo(image.dtype).max):
        cure = ("give ", Argument("dtype", "float64")) if image.itemsize == 4 else ("scale the sinogram down",)
        raise DataError(f"the slice overflows {image.dtype}; ", *cure)
    return np.multiply(image, scale, out=image, dtype=float, casting="same_kind"), center


class _Scan:
    def __init__(
        self, projections: Array, angles: Array, center: float, options: SliceOptions, context: Context
    ) -> None:
        self._projections, self._angles, self._center = projections, angles, center
        self._options, self._context = options, context
        self._detectors, self._shares = projections.shape[1], angle_sets.shares(angles)

    def _rays(self, shape: geometry.Shape, detectors: int, center: float) -> Rays:
        return Rays(shape, self._angles, detectors, center, self._options.method, self._projections.dtype)

    def _window(self, length: int) -> Array:
        return _WINDOWS[self._options.filter](np.fft.rfftfreq(length))

    def filtered_back_projection(self, shape: geometry.Shape, context: Context) -> Array:
        # A filtered projection goes on beyond the detector's ends, where a slice about an off-centre axis needs it.
        reach = min(self._detectors, math.hypot(*shape)) / 2 + 2
        first, count = math.floor(self._center - reach), math.ceil(2 * reach) + 2
        length = fast_length(2 * max(self._detectors - first, first + count))
        response = ramp(length) * self._window(length) * np.exp(2j * np.pi * np.fft.rfftfreq(length) * first)
        filtered = context.workspace.array((len(self._angles), count), self._options.dtype, "the projections", False)
        filter_rows(self._projections, length, response, self._shares, filtered, context)
        return self._in_view(self._rays(shape, count, self._center - first).smear(filtered, context))

    def refined(self) -> Array:
        """The whole field of view, since all that is in it has left its shadow in the data."""
        side, iterations = self._detectors | 1, self._options.iterations
        context, length = self._context.part(1 / (2 * iterations + 3)), fast_length(2 * self._detectors)
        image = self.filtered_back_projection((side, side), context)
        rays = self._rays(image.shape, self._detectors, self._center)
        # Weighing the misfit by the ramp makes all frequencies converge alike. Above the frequency at which
        # neighbouring angles cease to overlap, each projection stands alone, and the weight stays level.
        weight = np.minimum(ramp(length), 1 / (self._shares.max() * self._detectors))

        def back(misfit: Array, image: Array, sign: int) -> Array:
            filter_rows(misfit, length, weight, self._shares, misfit, context)
            result = rays.transpose(misfit, context)
            _add_roughness(result, image, sign * _SMOOTHNESS)
            return self._in_view(result)

        misfit = self._projections
        filter_rows(misfit, length, self._window(length), np.ones(len(misfit)), misfit, context)
        misfit -= rays.project(image, context)
        steps = conjugate_gradients(
            lambda direction: back(rays.project(direction, context), direction, 1),
            image,
            back(misfit, image, -1),
            context,
        )
        for _ in islice(steps, iterations):
            pass
        return image

    def _in_view(self, image: Array) -> Array:
        rows, columns = image.shape
        for row, values in enumerate(image):
            room = self._detectors**2 // 4 - (row - rows // 2) ** 2
            half = math.isqrt(room) if room >= 0 else -1
            values[: max(columns // 2 - half, 0)] = values[columns // 2 + half + 1 :] = 0
        return image


def _add_roughness(target: Array, image: Array, weight: float) -> None:
    """Add the gradient of half the sum of the squared differences between neighbouring pixels."""
    for band in bands(*image.shape):
        across = weight * np.diff(image[band])
        target[band, 1:] += across
        target[band, :-1] -= across
        down = weight * np.diff(image[band.start : band.stop + 1], axis=0)
        target[band.start + 1 :][: len(down)] += down
        target[band.start :][: len(down)] -= down


def _framed(image: Array, shape: geometry.Shape, context: Context) -> Array:
    """`image` cropped or padded to `shape`, about its middle."""
    framed = context.workspace.array(shape, image.dtype, "the slice")
    common = np.minimum(image.shape, shape).tolist()
    inner, outer = (
        tuple(
            slice(side // 2 - part // 2, side // 2 + (part + 1) // 2) for side, part in zip(each, common, strict=True)
        )
        for each in (image.shape, shape)
    )
    framed[outer] = image[inner]
    return framed

"""What both ways back to an image share: the ramp filter, and conjugate gradients."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from fht2sp_cli.resources.threads import share_out
from fht2sp_cli.resources.workspace import Array, Context, bands

_BYTES_PER_SAMPLE = 48  # of the temporary arrays of a Fourier transform and its inverse


def fast_length(least: int) -> int:
    """The shortest length from `least` on that is a power of two times 1, 3, 5, 9 or 15."""
    return min(odd << max(math.ceil(math.log2(least / odd)), 1) for odd in (1, 3, 5, 9, 15))


def ramp(length: int) -> Array:
    """The response |f| at the frequencies of `rfft`. It is made from the kernel, which gets the mean right.

    See Kak and Slaney, Principles of Computerized Tomographic Imaging (1988), chapter 3.
    """
    distance = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0)
    kernel[0] = 1 / 4
    return np.fft.rfft(kernel).real


def filter_rows(rows: Array, length: int, response: Array, weights: Array, out: Array, context: Context) -> None:
    """Pad each row with zeros to `length`, filter it circularly, weigh it, and put its start into `out`."""
    response = response.astype(np.result_type(out.dtype, np.complex64) if response.dtype.kind == "c" else out.dtype)

    def filter_band(band: slice) -> None:
        # Padded here and with this norm, NumPy stays in float32 and does several rows at once.
        padded = np.zeros((band.stop - band.start, length), out.dtype)
        np.multiply(rows[band], weights[band, None], out=padded[:, : rows.shape[1]], dtype=out.dtype)
        spectrum = np.fft.rfft(padded, norm="ortho")
        spectrum *= response
        out[band] = np.fft.irfft(spectrum, length, norm="ortho")[:, : out.shape[1]]

    parts = list(bands(len(rows), length))
    each = (parts[0].stop - parts[0].start) * length * _BYTES_PER_SAMPLE
    context.workspace.require(each, "filtering")
    share_out(filter_band, parts, min(context.threads, context.workspace.spare // each))


def dot(first: Array, second: Array) -> float:
    return math.fsum(float(np.multiply(first[band], second[band], dtype=float).sum()) for band in bands(*first.shape))


def peak(values: Array) -> float:
    """The largest magnitude."""
    return max(abs(float(values.min())), abs(float(values.max())))


def conjugate_gradients(
    normal: Callable[[Array], Array], image: Array, gradient: Array, context: Context
) -> Iterator[float]:
    """Improve `image` in place towards the solution of normal(x) = b, a step for each item.

    `normal` must be symmetric and not negative, and `gradient`, which is overwritten, b - normal(image). Each item is
    what is left of the gradient's norm, as a share. The steps end when only rounding errors are left.
    """
    direction = context.workspace.array(image.shape, image.dtype, "the direction of a step", cleared=False)
    direction[:] = gradient
    first = energy = dot(gradient, gradient)
    while energy > first * float(np.finfo(image.dtype).eps) ** 2:
        answer = normal(direction)
        if (curvature := dot(direction, answer)) <= 0:
            return
        for band in bands(*image.shape):
            image[band] += energy / curvature * direction[band]
            gradient[band] -= energy / curvature * answer[band]
        del answer
        before, energy = energy, dot(gradient, gradient)
        direction *= energy / before
        direction += gradient
        yield math.sqrt(energy / first)

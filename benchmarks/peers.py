"""The other implementations, each called as its users would call it."""

import adrt
import adrtlib
import cv2
import numpy as np

from fht2sp_cli.patterns.method import Superpixel
from tests.definitions import expanded_ends, oriented


def adrtlib_fht2dt(image: np.ndarray, quadrant: str = "0-45") -> np.ndarray:
    """The authors' in-place FHT2DT, from the array as stored. Its rows are left in their permuted order."""
    pixels = np.ascontiguousarray(oriented(image, quadrant), np.int32)
    adrtlib.idt_recursive(pixels, -1)
    return pixels


class Published:
    """FHT2SP as published, for square images: expand with NumPy, run the authors' FHT2DT, subsample."""

    def __init__(self, n: int, lam: float = 0.5) -> None:
        self.side = Superpixel.for_lambda(lam, n).width
        self.ends = [expanded_ends(n, t, 0, self.side, self.side) for t in range(n)]  # its plan, made once

    def __call__(self, image: np.ndarray, quadrant: str = "0-45") -> np.ndarray:
        n, side = len(image), self.side
        expanded = np.zeros((n * side, n * side), np.int32)
        expanded[side // 2 :: side] = np.repeat(np.ascontiguousarray(oriented(image, quadrant)), side, axis=1)
        rows = adrtlib.idt_recursive(expanded, -1)
        sums = [
            np.roll(expanded[rows[right - left], left % side :: side], -(left // side)) for left, right in self.ends
        ]
        return np.array(sums).T[::-1]


def opencv(image: np.ndarray, directions: int = cv2.ximgproc.ARO_315_135) -> np.ndarray:
    return cv2.ximgproc.FastHoughTransform(image, cv2.CV_32S, angleRange=directions, makeSkew=cv2.ximgproc.HDO_RAW)


def opencv_error(n: int) -> float:
    """The largest error of OpenCV's lines, from its response to single pixels: eight at a time, one for each bit."""
    worst, slopes = 0.0, np.arange(n)
    for first in range(0, n, 8):
        image = np.zeros((n, n), np.uint8)
        image[first : first + 8, n // 2] = 1 << np.arange(8)
        sums = opencv(image, cv2.ximgproc.ARO_0_45)
        for bit in range(8):
            places = (sums >> bit & 1).argmax(axis=1)
            rises = (places - places[0] + sums.shape[1] // 2) % sums.shape[1] - sums.shape[1] // 2
            worst = max(worst, np.abs(rises - rises[-1] * slopes / (n - 1)).max())
    return worst


def adrt_all(image: np.ndarray) -> np.ndarray:
    return adrt.adrt(image)


def slant_stack(gather: np.ndarray, slopes: tuple[int, int]) -> np.ndarray:
    """Shift to the nearest sample and add, a slope at a time, which is NumPy's quickest way. It is laid out as ours."""
    (samples, count), (first, last) = gather.shape, slopes
    reach, traces = max(last, 0) - min(first, 0), np.arange(count)
    padded = np.pad(np.ascontiguousarray(gather.T), ((0, 0), (reach, reach)))
    shifted = np.lib.stride_tricks.sliding_window_view(padded, samples + reach, 1)
    moveouts = ((2 * t * traces + count - 1) // (2 * count - 2) - min(first, 0) for t in range(first, last + 1))
    return np.array([shifted[traces, each].sum(axis=0) for each in moveouts]).T[::-1]

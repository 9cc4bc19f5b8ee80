"""Small copies of Hough images, for a figure: the whole, and a crop in which the algorithms differ visibly."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fht2sp_cli.analysis.compare import EXACT, Comparison, Run, distance
from fht2sp_cli.engine.runner import Array
from fht2sp_cli.errors import UsageError
from fht2sp_cli.patterns.method import Method

Floats = NDArray[np.float64]

_MOST_SIDE = 600  # pixels of a copy
_CROP_SIDES = (24, 200)
_CROPS_ACROSS = 15
_LARGEST_SHOWN = 1e100  # beyond it, squares and colour scales overflow


class Crop(NamedTuple):
    """A rectangle of a stored Hough image."""

    left: int
    top: int
    width: int
    height: int

    def of(self, sums: Array) -> Array:
        return sums[self.top : self.top + self.height, self.left : self.left + self.width]


class View(NamedTuple):
    """One method's Hough image, its crop, and the crop's distance from the exact one."""

    method: Method
    whole: Floats
    crop: Floats
    distance: Floats


class Gallery:
    """The views of a comparison. It keeps no Hough image but the exact one, so memory does not grow with the runs."""

    def __init__(self, comparison: Comparison, crop: Crop | None) -> None:
        self._exact = comparison.exact
        self.shape = self._exact.shape
        self.image_shape, self.image = comparison.image.shape, shrink(comparison.image)
        self.crop = crop or telling_crop(comparison.transform(Method("fht2dt")), self._exact)
        self.exact = self._view(EXACT, self._exact)
        self.views: list[View] = []

    def add(self, run: Run) -> None:
        self.views.append(self._view(run.method, run.sums))

    def _view(self, method: Method, sums: Array) -> View:
        crop, exact = _thinned(self.crop.of(sums)), _thinned(self.crop.of(self._exact))
        return View(method, shrink(sums), shrink(crop), shrink(distance(crop, exact)))


def check_crop(crop: Crop, shape: tuple[int, ...]) -> None:
    rows, columns = shape
    if not (0 <= crop.left < crop.left + crop.width <= columns and 0 <= crop.top < crop.top + crop.height <= rows):
        raise UsageError(f"--crop must be a rectangle within the Hough image, which is {columns} wide and {rows} high")


def shrink(array: Array) -> Floats:
    """A small copy, in finite floats."""
    return np.clip(np.nan_to_num(_thinned(array).astype(np.float64)), -_LARGEST_SHOWN, _LARGEST_SHOWN)


def _thinned(array: Array) -> Array:
    return array[:: -(-array.shape[0] // _MOST_SIDE), :: -(-array.shape[1] // _MOST_SIDE)]


def telling_crop(rough: Array, exact: Array) -> Crop:
    """The tile where the errors of `rough` are largest against the spread of the exact sums."""
    side = int(np.clip(max(exact.shape) // _CROPS_ACROSS, *_CROP_SIDES))
    rows, columns = exact.shape
    height, width = min(side, rows), min(side, columns)
    floor = shrink(exact).std() / 100 or 1  # or a tile that is all but flat would win

    def visibility(crop: Crop) -> float:
        errors = shrink(distance(crop.of(rough), crop.of(exact)))
        return errors.mean() / (shrink(crop.of(exact)).std() + floor)

    tops, lefts = range(0, rows - height + 1, height), range(0, columns - width + 1, width)
    return max((Crop(left, top, width, height) for left in lefts for top in tops), key=visibility)

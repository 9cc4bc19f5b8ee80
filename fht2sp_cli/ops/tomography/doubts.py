"""Signs that the data are not what the options say. Each would give a wrong slice that may well look plausible."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fht2sp_cli.ops.arrays import peak
from fht2sp_cli.ops.tomography import angles as angle_sets
from fht2sp_cli.ops.tomography.center import FEWEST, best_mirror
from fht2sp_cli.ops.tomography.detector import calmed, some_of
from fht2sp_cli.resources.workspace import Array

_ROWS = 16  # that are looked at
_FEWEST_PAGES = 5  # that are ever taken for projections


class Doubt(NamedTuple):
    """What seems to be so, and its cure for the user of the command and for a program."""

    sign: str
    flags: str
    keywords: str

    def for_command(self, name: str) -> str:
        return self.sign.format(name) + self.flags

    def for_program(self) -> str:
        return self.sign.format("the sinogram") + self.keywords


COUNTS = Doubt(
    "{} looks like raw counts, in which the sample is darker than the air; if so, ",
    "give --flat and --dark",
    "give -log((counts - dark) / (flat - dark)) in its place",
)
PROJECTIONS = Doubt(
    "{} looks like projections, with a page for each angle; if so, ",
    "give --projections",
    "swap its axes so that the first is the detector's row",
)


def of_angles(angles: Array, wedges: bool = True) -> Iterator[Doubt]:
    if angle_sets.look_like_radians(angles):
        sign = f"the angles only run from {angles.min():.4g} to {angles.max():.4g}, and are taken as degrees; "
        cure = "if they are radians, multiply them by 180/π"
        yield Doubt(sign, f"{cure} and give them to --angles", cure)
    elif wedges and (wedge := angle_sets.missing_wedge(angles)):
        yield Doubt(f"the angles leave out {wedge:g}° of the half turn, so the slice will be smeared", "", "")


def of_sinogram(projections: Array, angles: Array, angles_in: str | None, may_be_counts: bool) -> Iterator[Doubt]:
    """`angles_in` is the layout that was taken, if the other would fit the angles too."""
    if min(projections.shape) <= 2 or not peak(projections):
        return
    if may_be_counts and any(map(_look_like_counts, [projections, projections.T][: 2 if angles_in else 1])):
        yield COUNTS
    elif angles_in and _unevenness(projections) > max(0.1, 4 * _unevenness(projections.T)):
        other = "rows" if angles_in == "columns" else "columns"
        sign = f"{{}} seems to have its angles in {other}; if so, give "
        yield Doubt(sign, f"--angles-in {other}", f"angles_in={other!r}")
    elif np.ptp(angles) < 200 and not angle_sets.look_like_radians(angles) and (steps := _full_turn(projections)):
        count, last = len(angles), 360 * (len(angles) - 1) / steps
        yield Doubt(
            "{} looks like a full turn, but its angles cover half of one; if so, give ",
            f"--angles 0:{last:.7g}:{count}",
            f"theta=np.linspace(0, {last:.7g}, {count})",
        )


def _unevenness(rows: Array) -> float:
    """How much the totals of the rows vary, for their size. All projections of a slice have the same total."""
    with np.errstate(all="ignore"):
        totals = some_of(rows, 256).sum(axis=1, dtype=float)
        return float(totals.std() / abs(totals.mean()))


def _sampled(rows: Array, scale: float) -> Array:
    return calmed(some_of(rows, _ROWS) / np.float64(scale))


def _look_like_counts(rows: Array) -> bool:
    """Whether the rows are bright at both ends, and darker between. Line integrals are the other way round."""
    if rows.shape[1] < FEWEST or not (scale := peak(some_of(rows, _ROWS))):
        return False
    values = _sampled(rows, scale)
    profile, (low, high) = values.mean(axis=0), (values.min(), np.median(values.max(axis=1)))
    ends = min(profile[0], profile[-1])
    if low < 0 or ends < high / 4:
        return False
    rims = np.minimum(np.maximum.accumulate(profile), np.maximum.accumulate(profile[::-1])[::-1])
    is_hollow = (rims - profile).max() > 0.15 * high  # which also holds where the beam fades towards the ends
    return bool(is_hollow or ends - np.median(values.min(axis=1)) > max(3 * (high - ends), high / 50))


def _misfit(ones: Array, others: Array, twice_center: int) -> float:
    """The mean squared difference between rows and the mirror images of others."""
    overlap = np.s_[:, max(twice_center - ones.shape[1] + 1, 0) : twice_center + 1]
    return float(np.mean((ones[overlap] - others[overlap][:, ::-1]) ** 2))


def _full_turn(projections: Array) -> int:
    """The steps in a full turn, if the second half of the projections is the mirror image of the first; else 0."""
    count, scale = len(projections), peak(projections)
    if count < 2 * FEWEST or projections.shape[1] < FEWEST:
        return 0
    ones, others = _sampled(projections[: count // 2], scale), _sampled(projections[count // 2 :][: count // 2], scale)
    first, second, last = calmed(projections[[0, 1, -1]] / np.float64(scale))[:, None]
    axis = best_mirror(ones, others, all_round=True)
    # A round sample fits both turns, and gives the same slice with either.
    if not 4 * (misfit := _misfit(ones, others, axis)) < _misfit(ones, ones, axis) - 1e-9:
        return 0
    if misfit > 1.5 * _misfit(first, last, best_mirror(first, last)):  # a half turn ends on its first's mirror image
        return 0
    return count - 1 if np.mean((last - first) ** 2) < np.mean((second - first) ** 2) / 2 else count


def of_stack(page: Callable[[int], Array], count: int) -> Iterator[Doubt]:
    """What is odd about so many pages of one shape, taken as sinograms."""
    if count >= _FEWEST_PAGES:
        pages = [page(index) for index in (0, count // 3, count - 1)]
        if _look_like_projections(pages):
            yield PROJECTIONS
            if _look_like_counts(pages[0]):
                yield COUNTS


def _look_like_projections(pages: Sequence[Array]) -> bool:
    """Whether the first page of a stack, one from a third of the way and the last show one sample as it turns."""
    if pages[0].shape[1] < FEWEST or not (scale := max(map(peak, pages))):
        return False
    views = [_sampled(page, scale) for page in pages]
    if _look_like_counts(pages[0]):
        views = [np.log(views[0].max() / view.clip(1e-6)) for view in views]
    first, between, last = views
    totals = np.array([view.sum(axis=1) for view in views])
    if np.ptp(totals, axis=0).mean() > abs(totals).mean() / 10:  # turning moves nothing from one row to another
        return False
    closing = min(float(np.mean((first - last) ** 2)), _misfit(first, last, best_mirror(first, last)))
    if 4 * closing < np.mean((first - between) ** 2) - 1e-9:
        return True
    is_whole = abs(first[:, [0, -1]]).mean() < peak(first) / 10  # and so a sinogram would have even totals
    return bool(is_whole and min(_unevenness(pages[0]), _unevenness(pages[0].T)) > 0.2)

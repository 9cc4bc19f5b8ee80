"""Scanned pages."""

from __future__ import annotations

from numpy.typing import ArrayLike

from fht2sp_cli.api.arguments import Folder, as_grey
from fht2sp_cli.geometry import Skew
from fht2sp_cli.ops.pages import skew
from fht2sp_cli.ops.pages.options import MAX_ANGLE, check_max_angle
from fht2sp_cli.resources.workspace import Context


def find_skew(
    image: ArrayLike,
    *,
    max_angle: float = MAX_ANGLE,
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
    context = Context.of(threads, max_memory, scratch_dir)
    return skew.find_skew(as_grey(image, context, on_paper=True), check_max_angle(max_angle), context)

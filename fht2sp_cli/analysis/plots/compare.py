"""The paper's side-by-side figure: each algorithm's Hough image, with a zoomed, contrast-enhanced crop."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle

from fht2sp_cli.analysis.plots.canvas import drawing
from fht2sp_cli.analysis.views import Floats, Gallery

_BLUE = "#1f77ff"
_NAME_LENGTH = 24


def draw(path: str, gallery: Gallery, name: str) -> None:
    """`name` is the image's, and is shown as it is."""
    views, exact, crop = gallery.views, gallery.exact, gallery.crop
    if not any(view.method.algorithm in ("asd2", "khm") for view in views):
        views = [*views, exact]
    low, high = np.percentile(exact.crop, [1, 99])
    farthest = max(view.distance.max() for view in views) or 1
    with drawing(path, 2.2 * (len(views) + 1) + 0.8, 7) as figure:
        grid = figure.subplots(3, len(views) + 1)
        rows, columns = gallery.image_shape
        _show(grid[0, 0], gallery.image, extent=(0, columns, rows, 0))
        grid[0, 0].set_aspect("equal")
        shown = name if len(name) <= _NAME_LENGTH else "…" + name[1 - _NAME_LENGTH :]
        grid[0, 0].set_title(f"{shown}\n{columns}×{rows}", parse_math=False)
        place = f"{crop.width}×{crop.height} at column {crop.left}, row {crop.top}"
        _caption(grid[1, 0], f"The blue rectangle,\nwith its contrast stretched:\n{place}")
        _caption(grid[2, 0], "Its distance from the\nsums along exact lines")

        for view, (whole, zoomed, distance) in zip(views, grid.T[1:], strict=True):
            extent = (0, gallery.shape[1], gallery.shape[0], 0)
            scales = (
                _show(whole, view.whole, vmin=exact.whole.min(), vmax=exact.whole.max(), extent=extent),
                _show(zoomed, view.crop, vmin=low, vmax=high),
                _show(distance, view.distance, vmin=0, vmax=farthest),
            )
            whole.set_title(str(view.method))
            whole.add_patch(Rectangle(crop[:2], crop.width, crop.height, fill=False, color=_BLUE, linewidth=1.5))
            zoomed.spines[:].set(visible=True, color=_BLUE, linewidth=1.5)
        for scale, row in zip(scales, grid, strict=True):
            figure.colorbar(scale, ax=row[-1], fraction=0.06)


def _show(axes: Axes, values: Floats, **options: Any) -> AxesImage:
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    return axes.imshow(values, cmap="gray", aspect="auto", **options)


def _caption(axes: Axes, text: str) -> None:
    axes.set_axis_off()
    axes.text(1, 0.5, text, horizontalalignment="right", verticalalignment="center")

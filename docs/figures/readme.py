"""Draws the README's picture: a sample beside its Hough image."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
from matplotlib.figure import Figure

from fht2sp_cli import transform

HERE = Path(__file__).parent

image = iio.imread(HERE.parents[1] / "samples/lines.png")
quadrants = transform(image, quadrant="all", wrap=False)
figure = Figure(figsize=(10, 3.1), layout="constrained")
left, *panels = figure.subplots(1, 5, width_ratios=[2.6, 1, 0.67, 0.67, 1])
left.imshow(image, cmap="gray", vmin=0)
left.set_title("samples/lines.png", size=10)
for axes, (quadrant, hough) in zip(panels, quadrants.items(), strict=True):
    axes.imshow(np.sqrt(hough), cmap="magma", vmin=0, vmax=np.sqrt(120 * hough.shape[1]), aspect="auto")
    axes.set_title(f"{quadrant}°", size=10)
for axes in figure.axes:
    axes.set_axis_off()
figure.savefig(HERE / "readme.png", dpi=100, metadata={"Software": None})

"""Draws each job on the samples, by running the commands."""

import subprocess
import sys
import tempfile

import imageio.v3 as iio
import numpy as np
from drawing import SAMPLES, panels, save, show

from fht2sp_cli import transform

GREYS = {"vmin": 0, "vmax": 255}
TISSUE = {"vmin": 0, "vmax": 130}


def main(folder):
    def made(command, source, *options, name="out.png"):
        """The picture that a command writes. `lines` takes its name after the last option."""
        arguments = command, source, *options, name, "--quiet"
        subprocess.run(
            [sys.executable, "-m", "fht2sp_cli", *arguments], cwd=folder, stdout=subprocess.DEVNULL, check=True
        )
        return iio.imread(f"{folder}/{name}")

    street, page, phantom = (SAMPLES / name for name in ("street.jpg", "page.png", "phantom.png"))
    whole = made("lines", street, "--top", "8", "--overlay")
    segments = made("lines", street, "--segments", "--overlay")
    straight = made("deskew", page)
    sinogram = made("sinogram", phantom, "--angles", "360", name="full.tiff")
    made("sinogram", phantom, "--angles", "30", name="few.tiff")
    full, few = (made("reconstruct", name, name="out.tiff") for name in ("full.tiff", "few.tiff"))
    refined = made("reconstruct", "few.tiff", "--iterations", "5", name="out.tiff")
    strokes = iio.imread(SAMPLES / "lines.png")
    quadrants = transform(strokes, quadrant="all", wrap=False)

    def show_sums(axes, hough, title):
        show(axes, np.sqrt(hough), title, cmap="magma", vmin=0, vmax=np.sqrt(120 * hough.shape[1]), aspect="auto")

    figure, (before, after) = panels((10, 4.5), 2, 4, width_ratios=[1.5, 1.33, 1.27, 1])
    show(before[0], strokes, "Transform", **GREYS)
    show_sums(after[0], quadrants["0-45"][190:560], "lines become peaks")
    after[0].set_box_aspect(1 / 1.5)
    show(before[1], iio.imread(street), "Find lines")
    show(after[1], segments, "with their ends")
    show(before[2], iio.imread(page), "Straighten pages", **GREYS)
    show(after[2], straight, "by their rows", **GREYS)
    show(before[3], sinogram, "Reconstruct", extent=(0, 1, 0, 1))
    show(after[3], full, "a slice", **TISSUE)
    save(figure, "readme.png", palette=False)

    figure, (left, *others) = panels((10, 3.1), 1, 5, width_ratios=[2.6, 1, 0.67, 0.67, 1])
    show(left, strokes, "samples/lines.png", **GREYS)
    for axes, (quadrant, hough) in zip(others, quadrants.items(), strict=True):
        show_sums(axes, hough, f"{quadrant}°")
    save(figure, "quadrants.png")

    figure, axes = panels((10, 4), 1, 2)
    show(axes[0], whole, "--top 8")
    show(axes[1], segments, "--segments")
    save(figure, "lines.png", palette=False)

    figure, axes = panels((9, 3.8), 1, 2)
    show(axes[0], iio.imread(page), "samples/page.png", **GREYS)
    show(axes[1], straight, "after deskew", **GREYS)
    save(figure, "skew.png")

    figure, axes = panels((11, 3.1), 1, 4)
    show(axes[0], sinogram, "Sinogram of 360 angles", extent=(0, 1, 0, 1))
    titles = "Its reconstruction", "From 30 angles", "The same, --iterations 5"
    for each, image, title in zip(axes[1:], (full, few, refined), titles, strict=True):
        show(each, image, title, **TISSUE)
    save(figure, "tomography.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)

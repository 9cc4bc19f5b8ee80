"""Draws the sample page before and after `deskew`."""

import subprocess
import sys
import tempfile
from pathlib import Path

import imageio.v3 as iio
from matplotlib.figure import Figure

HERE = Path(__file__).parent
PAGE = HERE.parents[1] / "samples/page.png"

with tempfile.TemporaryDirectory() as scratch:
    subprocess.run([Path(sys.executable).with_name("fht2sp"), "deskew", PAGE, f"{scratch}/out.png"], check=True)
    pages = {"samples/page.png": iio.imread(PAGE), "after deskew": iio.imread(f"{scratch}/out.png")}
figure = Figure(figsize=(9, 3.4), layout="constrained")
for axes, (title, page) in zip(figure.subplots(1, 2), pages.items(), strict=True):
    axes.imshow(page, cmap="gray", vmin=0, vmax=255)
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, size=10)
figure.savefig(HERE / "skew.png", dpi=100, metadata={"Software": None})

"""Draws the sample images beside this file: `make samples`."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from fht2sp_cli.ops.phantom import shepp_logan

# Each is (θ in degrees, rho, brightness), for the line rho = x·cos θ + y·sin θ.
LINES = [(72, 250, 230), (100, 60, 200), (20, 170, 215), (155, -250, 185), (52, 395, 245)]
SKEW = 3.5  # degrees, anticlockwise
TEXT = """A page is seldom laid straight on a scanner. The sums along
all lines of its image show by how much it is turned: at one
slope, every line either follows a row of letters or passes
between two rows, and the sums swing between high and low.

At any other slope a line crosses both ink and paper, and the
sums come out much the same. So the column of the Hough
image with the most contrast gives the angle of the text.

This page is turned by three and a half degrees. Its rows
rise to the right, so they belong to the first quadrant.
Ink is dark, and it counts once the image is inverted."""


def scene(rows: int = 320, columns: int = 480) -> np.ndarray:
    y, x = np.indices((rows, columns))
    image = np.full((rows, columns), 16.0)
    for theta, rho, brightness in LINES:
        distance = np.abs(x * np.cos(np.radians(theta)) + y * np.sin(np.radians(theta)) - rho)
        image = np.maximum(image, 16 + (brightness - 16) * np.clip(1.25 - distance, 0, 1))
    return image.round().astype(np.uint8)


def page(width: int = 560, height: int = 440, scale: int = 3) -> np.ndarray:
    sheet = Image.new("L", (width * scale, height * scale), 255)
    font = ImageFont.load_default(17 * scale)
    ImageDraw.Draw(sheet).text((45 * scale, 55 * scale), TEXT, 0, font, spacing=11 * scale)
    return np.asarray(sheet.rotate(SKEW, Image.Resampling.BICUBIC, fillcolor=255).reduce(scale))


if __name__ == "__main__":
    for name, image in {"phantom": shepp_logan(400), "lines": scene(), "page": page()}.items():
        iio.imwrite(Path(__file__).with_name(f"{name}.png"), image, optimize=True)

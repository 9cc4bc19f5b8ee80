"""Kinds of picture that line finders are known to get wrong, drawn anew for each seed.

Each function gives the picture, its true lines as segments [line, end, (x, y)], and a tolerance in pixels.
"""

import io
import math

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

FINE = 3  # drawings are made this many times larger, and reduced


class Canvas:
    """A drawing whose points pass through a homography."""

    def __init__(self, shape, ground, degrees=0.0, keystone=0.0):
        self._image = Image.new("L", (shape[1] * FINE, shape[0] * FINE), ground)
        self._pen, self._middle = ImageDraw.Draw(self._image), np.array(shape[::-1]) / 2
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        self._turn, self._keystone = np.array([[cos, -sin], [sin, cos]]), keystone

    def place(self, points):
        moved = np.asarray(points, float) - self._middle
        return moved / (1 - self._keystone * moved[..., 1:] / self._middle[1]) @ self._turn + self._middle

    def polygon(self, corners, value):
        self._pen.polygon(((self.place(corners) + 0.5) * FINE).ravel().tolist(), value)

    def box(self, left, top, right, bottom, value):
        self.polygon([(left, top), (right, top), (right, bottom), (left, bottom)], value)

    def text(self, x, y, text, value):
        self._pen.text(tuple(self.place((x, y)) * FINE), text, value, ImageFont.load_default(13 * FINE), stroke_width=1)

    def pixels(self, rng, sigma):
        pixels = np.asarray(self._image.reduce(FINE))
        return as_bytes(pixels + rng.normal(0, sigma, pixels.shape))


def as_bytes(image):
    return np.rint(image).clip(0, 255).astype(np.uint8)


def distances(shape, segment):
    (x0, y0), (x1, y1) = segment
    y, x = np.ogrid[: shape[0], : shape[1]]
    return ((y - y0) * (x1 - x0) - (x - x0) * (y1 - y0)) / math.hypot(x1 - x0, y1 - y0)


def across(rng, shape):
    """A segment from the left side to the right."""
    return np.column_stack([(0, shape[1] - 1), rng.uniform(0.15, 0.85, 2) * shape[0]])


def staves(rng):
    shape, space = (int(rng.integers(700, 1300)), int(rng.integers(600, 1000))), rng.uniform(8, 13)
    canvas, lines = Canvas(shape, 240, rng.uniform(-3, 3)), []
    for top in np.arange(90, shape[0] - 130, 14 * space):
        for y in top + space * np.arange(5):
            canvas.box(60, y - 0.3, shape[1] - 60, y + 0.3, 30)
            lines.append([(60, y), (shape[1] - 60, y)])
        for x in np.arange(rng.uniform(90, 140), shape[1] - 80, rng.uniform(4, 5) * space):
            y, turns = top + space * rng.integers(9) / 2, np.linspace(0, 2 * np.pi, 16)
            canvas.polygon(np.column_stack([x + 0.7 * space * np.cos(turns), y + 0.5 * space * np.sin(turns)]), 30)
            canvas.box(x + 0.6 * space, y - 3.2 * space, x + 0.6 * space + 0.7, y, 30)
    return canvas.pixels(rng, rng.choice([0, 3])), canvas.place(lines), 2


def sky(rng, height=0.5, apart=(0,), side=None):
    """Streaks, of `height` deviations of the noise, among stars and hot pixels."""
    shape = (side or int(rng.integers(600, 1100)),) * 2
    image, line, spread = rng.normal(1000, 20, shape), across(rng, shape), rng.uniform(0.8, 1.3)
    stars = np.zeros(shape)
    stars.flat[rng.integers(stars.size, size=stars.size // 2500)] = 10 ** rng.uniform(3, 5.8, stars.size // 2500)
    image += ndimage.gaussian_filter(stars, 1.5)
    image.flat[rng.integers(image.size, size=image.size // 5000)] = 65535
    lines = np.array([line + np.array([0, gap]) for gap in apart])
    for each in lines:
        image += 20 * height * np.exp(-0.5 * (distances(shape, each) / spread) ** 2)
    turned = rng.random() < 0.5
    return np.rint(image.T if turned else image).clip(0, 65535).astype(np.uint16), lines[..., :: -1 if turned else 1], 3


def plain_streak(rng):
    return sky(rng, rng.uniform(1.5, 4))


def two_streaks(rng):
    return sky(rng, 10, (0, rng.uniform(7.5, 10)))


def close_wires(rng):
    shape = int(rng.integers(800, 1200)), int(rng.integers(1300, 2000))
    line, gap = across(rng, shape), rng.uniform(7, 10)
    lines = np.array([line + np.array([0, gap * index]) for index in range(3)])
    image = np.linspace(200, 140, shape[0])[:, None] + rng.normal(0, 3, shape)
    return as_bytes(image - sum(35 * np.clip(1.1 - np.abs(distances(shape, each)), 0, 1) for each in lines)), lines, 2


def fine_chessboard(rng, degrees=0.0, keystone=0.0):
    count, size = int(rng.integers(12, 26)), rng.uniform(12, 24)
    margin = round(count * size * (0.4 if keystone else 0.1))
    canvas = Canvas((round(count * size) + 2 * margin,) * 2, 128, degrees, keystone)
    edges = margin + size * np.arange(count + 1)
    for row, column in np.ndindex(count, count):
        canvas.box(edges[column], edges[row], edges[column + 1], edges[row + 1], 220 if (row + column) % 2 else 35)
    lines = np.array([[(edges[0], at), (edges[-1], at)] for at in edges])
    return canvas.pixels(rng, 3), canvas.place([*lines, *lines[..., ::-1]]), 2


def slanted_chessboard(rng):
    return fine_chessboard(rng, rng.uniform(-25, 25), rng.uniform(0.1, 0.25))


def dashed_table(rng):
    xs, ys = 40 + rng.integers(110, 150) * np.arange(6), 40 + rng.integers(30, 44) * np.arange(rng.integers(10, 15))
    canvas, (dash, gap) = Canvas((ys[-1] + 40, xs[-1] + 40), 245), rng.integers(4, 9, 2)
    for y, x in ((y, x) for y in ys for x in range(xs[0], xs[-1], dash + gap)):
        canvas.box(x - 0.5, y - 0.5, x + dash - 0.6, y + 0.4, 25)
    for x, y in ((x, y) for x in xs for y in range(ys[0], ys[-1], dash + gap)):
        canvas.box(x - 0.5, y - 0.5, x + 0.4, y + dash - 0.6, 25)
    for x, y in ((x, y) for x in xs[:-1] for y in ys[:-1]):
        canvas.text(x + 12, y + 9, f"{rng.uniform(0, 1e5):.2f}", 25)
    lines = [[(xs[0], y), (xs[-1], y)] for y in ys] + [[(x, ys[0]), (x, ys[-1])] for x in xs]
    return canvas.pixels(rng, rng.choice([0, 2])), np.array(lines, float), 2


def masked_lanes(rng):
    """A solid and a dashed lane in perspective. What is black is meant to be masked."""
    height, width = int(rng.integers(450, 700)), int(rng.integers(800, 1100))
    canvas, vanishing = Canvas((height, width), 0), np.array([width * rng.uniform(0.47, 0.53), height * 0.55])

    def at(x, nearness):
        return vanishing + nearness * (np.array([x * width, height - 1]) - vanishing)

    canvas.polygon([at(-0.1, 0.15), at(1.1, 0.15), at(1.1, 1.01), at(-0.1, 1.01)], 90)
    left, right, half = rng.uniform(0.13, 0.22), rng.uniform(0.78, 0.87), 0.011
    for x, far, near in [
        (left, 0.15, 1.01),
        *((right, 1 / (depth + 0.45), 1 / depth) for depth in np.arange(1.2, 6, 1.2)),
    ]:
        canvas.polygon([at(x - half, far), at(x + half, far), at(x + half, near), at(x - half, near)], 220)
    image = canvas.pixels(rng, 0)
    image = np.where(ndimage.minimum_filter(image, 3) > 80, as_bytes(image + rng.normal(0, 4, image.shape)), 0)
    return image, np.array([[at(x, 0.2), at(x, 1)] for x in (left, right)]), 4


def jpeg_horizon(rng):
    shape = int(rng.integers(400, 600)), int(rng.integers(600, 900))
    line = across(rng, shape)
    line[1, 1] = line[0, 1] + rng.uniform(-60, 60)
    image = np.linspace(155, 140, shape[0])[:, None] - 22 * np.clip(distances(shape, line) / 2 + 0.5, 0, 1)
    Image.fromarray(as_bytes(image + rng.normal(0, 2, shape))).save(
        file := io.BytesIO(), "JPEG", quality=int(rng.integers(15, 40))
    )
    return np.asarray(Image.open(file)), line[None], 3


def long_strip(rng):
    shape = int(rng.integers(40, 90)), int(rng.integers(1500, 4000))
    tops = np.array([0.3, 0.6]) * shape[1] + rng.uniform(-99, 99, 2)
    lines = np.array([[(x, 0), (x + rng.uniform(-8, 8), shape[0] - 1)] for x in tops])
    ink = sum(np.clip(rng.uniform(1, 4) - np.abs(distances(shape, line)), 0, 1) * rng.uniform(25, 90) for line in lines)
    return as_bytes(215 - ndimage.gaussian_filter(ink, 0.8) + rng.normal(0, 2, shape)), lines, 2


def noise(rng, blur=0.0):
    image = ndimage.gaussian_filter(rng.normal(size=rng.integers(300, 700, 2)), blur)
    return as_bytes(120 + image / image.std() * rng.uniform(4, 30)), np.empty((0, 2, 2)), 2


def blurred_noise(rng):
    return noise(rng, rng.uniform(0.7, 6))


KINDS = [staves, sky, plain_streak, two_streaks, close_wires, fine_chessboard, slanted_chessboard, dashed_table]
KINDS += [masked_lanes, jpeg_horizon, long_strip, noise, blurred_noise]


def holds(kind, seed, find_lines):
    """Whether the best rows are just the true lines. With no true line, there must be no row."""
    image, truth, tolerance = kind(np.random.default_rng(seed))
    found = find_lines(image, mask=image > 0 if kind is masked_lanes else None)
    if not len(truth):
        return not found
    theta, rho = np.radians([line.theta_deg for line in found]), np.array([line.rho for line in found])
    misses = np.abs(truth @ np.array([np.cos(theta), np.sin(theta)]) - rho).max(axis=1)  # [true, found]
    return bool((misses[:, : len(truth)] <= tolerance).any(axis=1).all())


def photographs():
    """Those of scikit-image's that are full of straight lines."""
    return {
        name: np.asarray(Image.fromarray(getattr(data, name)()).convert("L"))
        for name in ("brick", "camera", "rocket", "text")
    }


def come_back(image, change, find_lines):
    """How many of the 20 best lines are found again after a `change`, of how many, and how many lines are listed."""
    height, width = image.shape
    if change == "turn":
        cos, sin = math.cos(math.radians(10)), math.sin(math.radians(10))
        other = np.asarray(Image.fromarray(image).rotate(10, Image.BICUBIC, expand=True))
        mask = np.asarray(Image.new("L", (width, height), 1).rotate(10, expand=True))
        matrix = np.array([[cos, -sin], [sin, cos]])
        move = (np.array(other.shape[::-1]) - 1) / 2 - (np.array([width, height]) - 1) / 2 @ matrix
    else:
        other, mask = image[:, ::-1] if change == "mirror" else image[1:], None
        matrix, move = (np.diag([-1, 1]), (width - 1, 0)) if change == "mirror" else (np.eye(2), (0, -1))
    lines, again = find_lines(image), find_lines(other, mask=mask)
    stretches = np.array([each[2:6] for each in find_lines(image, segments=True, min_score=0)]).reshape(-1, 2, 2)
    theta, rho = np.radians([line.theta_deg for line in again]), np.array([line.rho for line in again])
    back = 0
    for line in lines[:20]:
        normal = np.array([math.cos(math.radians(line.theta_deg)), math.sin(math.radians(line.theta_deg))])
        on = stretches[np.abs(stretches @ normal - line.rho).max(axis=1) <= 3]
        # Compared where it is drawn: beyond that, the least turn of a short line is many pixels.
        ends = max(on, key=lambda ends: math.dist(*ends)) if len(on) else np.reshape(line[2:6], (2, 2))
        back += (np.abs((ends @ matrix + move) @ np.array([np.cos(theta), np.sin(theta)]) - rho).max(axis=0) <= 3).any()
    return int(back), len(lines[:20]), len(lines)

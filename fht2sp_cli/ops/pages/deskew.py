"""Turning a page. Pillow does the resampling."""

import math
from collections.abc import Sequence

import numpy as np
from PIL import Image

from fht2sp_cli import geometry
from fht2sp_cli.resources.workspace import Array, Context, bands

_SAMPLE = 1 << 16  # pixels that the paper's colour is taken from
_TONES = 16  # ranges of brightness; the paper's is the commonest


def moves_a_pixel(shape: geometry.Shape, degrees: float) -> bool:
    """Whether a turn about the middle takes a corner to another pixel."""
    return math.hypot(*shape[:2]) * abs(math.sin(math.radians(degrees) / 2)) >= 0.5


def paper_colour(samples: Array, grey: Array) -> list[float]:
    """The usual value of each channel, among the pixels of the commonest brightness."""
    step = math.isqrt(grey.size // _SAMPLE) | 1
    tones = grey[::step, ::step] / np.float64(2)
    tones = ((tones - tones.min()) / (np.ptp(tones) or 1) * (_TONES - 0.5)).astype(int)
    paper = np.sort(samples[::step, ::step][tones == np.bincount(tones.ravel()).argmax()], axis=0)
    return paper[len(paper) // 2].tolist()


def turned_shape(shape: geometry.Shape, degrees: float, aspect: float) -> tuple[int, int]:
    """The rows and columns that hold all of a turned page."""
    cos, sin = (abs(each(math.radians(degrees))) for each in (math.cos, math.sin))
    rows, columns = shape[:2]
    return math.ceil(rows * cos + columns * sin / aspect - 1e-6), math.ceil(columns * cos + rows * sin * aspect - 1e-6)


def turn_back(
    samples: Array,
    white: float,
    degrees: float,
    shape: geometry.Shape,
    fill: Sequence[float],
    aspect: float,
    context: Context,
) -> Array:
    """Turn (rows, columns, channels) clockwise about the middle, into an array of `shape` and of the same type.

    A `white` of 1 in integers is a bilevel page, which stays one. `aspect` is a pixel's height over its width.
    """
    bilevel, integers = white == 1 and samples.dtype.kind != "f", samples.dtype.kind != "f"
    working = np.uint8 if samples.dtype == np.uint8 else np.float32
    turned = context.workspace.array((*shape, samples.shape[2]), samples.dtype, "the turned page", cleared=False)
    context.workspace.require(
        2 * (samples[..., 0].size + turned[..., 0].size) * np.dtype(working).itemsize, "turning the page"
    )
    cos, sin = (round(part(math.radians(degrees)), 15) for part in (math.cos, math.sin))  # exact at right angles
    matrix = np.array([[cos, sin * aspect], [-sin / aspect, cos]])  # from the result to the page
    matrix = np.column_stack([matrix, np.array(samples.shape[1::-1]) / 2 - matrix @ shape[::-1] / 2])
    gain = 255 if bilevel else 1

    for channel in range(samples.shape[2]):
        plane = Image.fromarray(np.multiply(samples[..., channel], gain, dtype=working, casting="unsafe", order="C"))
        corner = int(fill[channel] * gain) if working is np.uint8 else float(fill[channel])
        values = np.asarray(
            plane.transform(
                (shape[1], shape[0]),
                Image.Transform.AFFINE,
                matrix.ravel().tolist(),
                Image.Resampling.BICUBIC,
                fillcolor=corner,
            )
        )
        for band in bands(*shape):
            part = values[band]
            if bilevel:
                part = part >= 128
            elif integers and working is not np.uint8:
                part = np.rint(part.astype(np.float64)).clip(np.iinfo(samples.dtype).min, np.nextafter(white + 1.0, 0))
            turned[band, :, channel] = part
        context.advance(1 / samples.shape[2])
    return turned

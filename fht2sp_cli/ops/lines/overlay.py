"""Drawing the lines on the picture: bold where the pixels support them, and faint from there to the border."""

import math

import numpy as np

from fht2sp_cli.ops.lines.found import Found
from fht2sp_cli.resources.workspace import Array, Workspace, bands

_COLOUR = np.array([255, 32, 32])
_FAINT = 0.3  # opacity
_PIXELS_PER_WIDTH = 700  # of the longer side, for each pixel of the pen's width
_SAMPLE = 1 << 16  # pixels that the stretch is taken from
_BRIGHTEST = 6  # standard deviations above the median are white, so that a few stars do not leave the sky black


def draw(image: Array, white: float, found: Found, workspace: Workspace) -> Array:
    """An RGB picture, from (rows, columns, 1 or 3 channels). If `white` is 255, the values stay as they are."""
    picture = workspace.array((*image.shape[:2], 3), np.uint8, "the overlay", cleared=False)
    low, high = 0.0, 255 / 2  # halves, whose difference cannot overflow
    if white != 255 or image.max() < 16:
        step = math.isqrt(image.size // _SAMPLE) | 1
        low, below, middle, above, high = np.percentile(image[::step, ::step] / np.float64(2), [0.5, 16, 50, 84, 99.5])
        high = min(high, middle + _BRIGHTEST * (above - below) / 2) if above > below else high
        if low == high:  # a drawing on a plain ground
            low, high = float(image.min()) / 2, float(image.max()) / 2
    with np.errstate(over="ignore"):
        for band in bands(*image.shape[:2]):
            picture[band] = np.rint(((image[band] / np.float64(2) - low) / (high - low or 1)).clip(0, 1) * 255)
    pen = max(max(image.shape) / _PIXELS_PER_WIDTH, 1.5)
    for line in found.lines:
        _draw_segment(picture, line.x0, line.y0, line.x1, line.y1, pen, _FAINT)
    for (x0, y0), (x1, y1) in found.drawn.tolist():
        _draw_segment(picture, x0, y0, x1, y1, pen, 1)
    return picture


def _draw_segment(picture: Array, x0: float, y0: float, x1: float, y1: float, pen: float, opacity: float) -> None:
    if abs(y1 - y0) > abs(x1 - x0):
        picture, x0, y0, x1, y1 = picture.swapaxes(0, 1), y0, x0, y1, x1
    gradient, reach = (y1 - y0) / (x1 - x0 or 1), int(pen) + 1
    first, last = max(round(min(x0, x1)), 0), min(round(max(x0, x1)), picture.shape[1] - 1)
    for band in bands(last + 1 - first, 8 * reach):
        columns = first + np.arange(band.start, band.stop)[:, None]
        centres = y0 + (columns - x0) * gradient
        rows = np.rint(centres).astype(np.intp) + np.arange(-reach, reach + 1)
        cover = opacity * np.clip((pen + 1) / 2 - np.abs(rows - centres) / math.hypot(1, gradient), 0, 1)
        inked = (rows >= 0) & (rows < len(picture)) & (cover > 0)
        places = rows[inked], np.broadcast_to(columns, rows.shape)[inked]
        picture[places] = np.rint(picture[places] + cover[inked, None] * (_COLOUR - picture[places]))

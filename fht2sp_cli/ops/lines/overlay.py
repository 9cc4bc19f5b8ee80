"""Drawing the lines on the grey picture: bold where the pixels support them, and faint from there to the border."""

from collections.abc import Sequence

import numpy as np

from fht2sp_cli.ops.lines.pyramid import bands
from fht2sp_cli.ops.lines.segments import Segment
from fht2sp_cli.resources.workspace import Array, Workspace

_COLOUR = np.array([255, 32, 32])
_FAINT = 0.3  # opacity
_PIXELS_PER_WIDTH = 700  # of the longer side, for each pixel of the pen's width


def draw(image: Array, segments: Sequence[Segment], workspace: Workspace) -> Array:
    """An RGB picture. 8-bit pixels keep their values, and others are stretched from black to white."""
    picture = workspace.array((*image.shape, 3), np.uint8, "the overlay")
    low, high = float(image.min()) / 2, float(image.max()) / 2  # halves, whose difference cannot overflow
    if image.dtype == np.uint8 and high >= 8:
        low, high = 0, 255 / 2
    for band in bands(*image.shape):
        grey = np.rint((image[band].astype(np.float64) / 2 - low) / (high - low or 1) * 255).astype(np.uint8)
        for channel in range(3):
            picture[band, :, channel] = grey
    for segment in segments:
        _draw_line(picture, segment, max(max(image.shape) / _PIXELS_PER_WIDTH, 1.5))
    return picture


def _draw_line(picture: Array, segment: Segment, pen: float) -> None:
    x, y, dx, dy = segment.x, segment.y, segment.dx, segment.dy
    if abs(dy) > abs(dx):
        picture, x, y, dx, dy = picture.swapaxes(0, 1), y, x, dy, dx
    reach = int(pen) + 1
    for band in bands(picture.shape[1], 8 * reach):
        columns = np.arange(band.start, band.stop)[:, None]
        along = (columns - x) / dx
        centres = y + along * dy
        rows = np.rint(centres).astype(np.intp) + np.arange(-reach, reach + 1)
        opacity = np.clip((pen + 1) / 2 - np.abs((rows - centres) * dx), 0, 1)
        opacity *= np.where((along >= segment.start - 1) & (along <= segment.stop + 1), 1, _FAINT)
        inked = (rows >= 0) & (rows < len(picture)) & (opacity > 0)
        places = rows[inked], np.broadcast_to(columns, rows.shape)[inked]
        picture[places] = np.rint(picture[places] + opacity[inked, None] * (_COLOUR - picture[places]))

"""JPEG, BMP, GIF, WebP and plain or animated PNG, through imageio's Pillow plugin.

Pillow itself is asked for the headers, as imageio decodes a picture to report its metadata.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import imageio.v3 as iio
import numpy as np
from PIL import Image, UnidentifiedImageError

from fht2sp_cli.files.decoders import bmp, exif, gif
from fht2sp_cli.files.frame import Alpha, Array, Colour, Frame, Piece, check_size
from fht2sp_cli.files.source import Source
from fht2sp_cli.limits import MAX_SIDE
from fht2sp_cli.resources.workspace import Workspace

# Both are settings of the whole process, so they are made once, and never switched while threads decode.
Image.MAX_IMAGE_PIXELS = None  # the side limit and the memory budget stand in for it
warnings.filterwarnings("ignore", module=r"PIL\.")

_MODES: dict[str, tuple[str, Colour, Alpha]] = {
    "1": ("?", "grey", None),
    "L": ("u1", "grey", None),
    "RGB": ("u1", "rgb", None),
    "RGBA": ("u1", "rgb", "straight"),
}


class Decoder:
    """Decodes the frames of one file. It stays open between frames, as each builds on the one before."""

    def __init__(self, source: Source, kind: str, mode: str, pixels: int, count: int = 1) -> None:
        self._source = source
        self._mode = mode
        self._animated = count > 1
        self._plugin: Any = None
        # Pillow holds a pixel in one byte or in four, and a picture is copied three times on its way out.
        self._memory = 4 * pixels * {"1": 1, "L": 1, "P": 1, "I;16": 2}.get(mode, 4)
        if self._animated or kind == "WEBP":
            self._memory += 12 * pixels  # canvases for the present and earlier frames
        if kind == "WEBP":
            self._memory += 2 * len(source.data)

    def decode(self, index: int, workspace: Workspace) -> Array:
        """One frame, as (rows, columns, channels)."""
        workspace.require(self._memory, f"decoding {self._source.name}, which cannot be read in pieces,")
        plugin = self._plugin or iio.imopen(self._source.stream(), "r", plugin="pillow")
        if self._animated:
            self._plugin = plugin
        return np.atleast_3d(plugin.read(index=index, mode=self._mode, writeable_output=False))

    def pieces(self, index: int, workspace: Workspace) -> Iterator[Piece]:
        yield Piece(0, 0, self.decode(index, workspace))


def frames(source: Source, kind: str) -> list[Frame]:
    """The frames of a BMP, GIF or WebP file."""
    if kind == "GIF":
        height, width, count = gif.measure(source)
        mode, orientation = "RGBA", 1  # any frame may bring transparency
    else:
        if kind == "WEBP":
            source.need(8 + int.from_bytes(source.data[4:8], "little"))
        with _open(source, kind) as image:
            width, height = image.size
            count = getattr(image, "n_frames", 1)
            mode = image.mode if image.mode in _MODES else "RGBA" if image.has_transparency_data else "RGB"
            orientation = exif.orientation(image.info.get("exif", b""))
    check_size(source.name, height, width, MAX_SIDE)
    if kind == "BMP" and bmp.is_misread(source, mode):
        return [Frame(height, width, np.dtype(np.uint8), partial(_misread_bmp, source, mode, height * width))]
    dtype, colour, alpha = _MODES[mode]
    decoder = Decoder(source, kind, mode, height * width, count)
    return [
        Frame(height, width, np.dtype(dtype), partial(decoder.pieces, index), colour, alpha, None, orientation)
        for index in range(count)
    ]


def _misread_bmp(source: Source, mode: str, pixels: int, workspace: Workspace) -> Iterator[Piece]:
    workspace.require(len(source.data) + 4 * pixels, f"decoding {source.name}")
    indices = Decoder(bmp.with_tinted_palette(source), "BMP", "P", pixels).decode(0, workspace)
    yield Piece(0, 0, indices * np.uint8(255) if mode == "1" else indices)


def _open(source: Source, kind: str) -> Image.Image:
    try:
        return Image.open(source.stream(), formats=[kind])
    except UnidentifiedImageError as error:
        raise source.damaged(f"its {kind} header is invalid, or of a rare kind") from error

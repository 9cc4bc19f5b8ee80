"""FITS, through astropy, which applies BSCALE and BZERO. Rows stay as stored, so viewers show them upside down."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from fht2sp_cli.errors import FileError
from fht2sp_cli.files.frame import Frame, Piece
from fht2sp_cli.files.source import Source
from fht2sp_cli.resources.workspace import Notify, Workspace, bands

_BLOCK = 2880  # bytes
_BAND = 1 << 18  # pixels


def frames(source: Source, notify: Notify) -> list[Frame]:
    """A page for each plane of each image in the file. Tables are passed over."""
    try:
        from astropy.io import fits
    except ImportError as error:
        raise source.lacks("astropy", "FITS") from error

    source.need(_BLOCK)
    found, end = [], 0
    for unit in fits.open(source.stream(), memmap=False):
        if not hasattr(unit, "fileinfo"):
            raise source.unsupported("a header that is outside the FITS standard")
        is_image = unit.is_image and len(unit.shape) > 1 and all(unit.shape)
        if is_image:
            source.check_size(unit.shape[-2], unit.shape[-1])
        place = unit.fileinfo()
        end = place["datLoc"] + place["datSpan"]
        if source.size != place["datLoc"] + unit.size:  # some programs leave out the last padding
            source.need(end)
        if is_image:
            found += _planes(source, unit)
    if (rest := source.read(end, 8)) and b"XTENSION".startswith(rest):  # astropy drops a header that is cut
        raise source.cut_short()
    if not found:
        raise FileError(f"{source.name} has no image, but only tables or spectra; or else it is cut short")
    return found


def _planes(source: Source, unit: Any) -> list[Frame]:
    *others, height, width = unit.shape
    if np.prod(others, dtype=float) > source.size:
        raise source.damaged("too little data for its size")

    def pieces(plane: tuple[int, ...], workspace: Workspace) -> Iterator[Piece]:
        tile_rows = int(getattr(unit, "tile_shape", (1, 1))[-2])  # of a compressed image
        workspace.require(32 * tile_rows * width, f"decoding {source.name}")
        for band in bands(height, 1, most=-(-max(_BAND // width, 1) // tile_rows) * tile_rows):
            yield Piece(band.start, 0, unit.section[(*plane, band)][..., None])

    dtype = unit.section[(*[0] * len(others), slice(1), slice(1))].dtype
    return [Frame(height, width, dtype, partial(pieces, plane)) for plane in np.ndindex(*others)]

"""The samples of a TIFF page, one strip, tile or band of rows at a time."""

import math
from collections.abc import Iterator

import numpy as np
from tifffile import TiffPage

from fht2sp_cli.files.decoders.logs import logged_errors_raised
from fht2sp_cli.files.frame import Array, Piece
from fht2sp_cli.files.source import Source
from fht2sp_cli.resources.workspace import Workspace

_BAND = 1 << 18  # samples


class Segments:
    """A page's strips or tiles. They are stored plane by plane, then by depth, row and column."""

    def __init__(self, source: Source, page: TiffPage) -> None:
        self._source = source
        self._page = page
        self._planes, depth, height, width, self._channels = page.shaped
        tile = (page.tiledepth, page.tilelength, page.tilewidth)
        self._size = tile if page.is_tiled else (1, page.rowsperstrip, width)
        if min(self._size) < 1:
            raise source.damaged("its strips or tiles have no size")
        self._grid = [-(-side // step) for side, step in zip((depth, height, width), self._size, strict=True)]
        count = self._planes * math.prod(self._grid)
        if min(len(page.dataoffsets), len(page.databytecounts)) < count:
            raise source.damaged("some of its strips or tiles are missing")
        for offset, length in zip(page.dataoffsets[:count], page.databytecounts[:count], strict=True):
            source.need(offset + length)
            if not (offset and length) and not page.is_tiled:  # only tiles may be left out on purpose
                raise source.damaged("some of its strips were never written")
        self._row_bytes = self._plain_row_bytes()

    def _plain_row_bytes(self) -> int:
        """The length of a row, if rows can be taken from the file as they are, and otherwise 0."""
        page = self._page
        bits = page.bitspersample
        if page.is_tiled or page.compression != 1 or page.predictor != 1 or page.is_subsampled:
            return 0
        if not isinstance(bits, int) or (page.sampleformat == 3 and bits == 24):
            return 0
        return (page.imagewidth * self._channels * bits + 7) // 8

    def pieces(self, layer: int, shift: int, workspace: Workspace) -> Iterator[Piece]:
        """All samples of one layer in depth, from data that lie `shift` bytes after the page's own."""
        page = self._page
        thickness, rows, columns = self._size
        if not self._row_bytes:
            assert page.dtype is not None
            decoded = math.prod(self._size) * self._channels * self._planes * page.dtype.itemsize
            what = f"decoding one strip or tile of {self._source.name}"
            workspace.require(max(page.databytecounts) + 3 * decoded, what)
        for row, column in np.ndindex(*self._grid[1:]):
            first = (layer // thickness * self._grid[1] + row) * self._grid[2] + column
            indices = [first + plane * math.prod(self._grid) for plane in range(self._planes)]
            top, left = row * rows, column * columns
            height, width = min(rows, page.imagelength - top), min(columns, page.imagewidth - left)
            if not self._row_bytes:
                planes = (self._decode(index, layer % thickness)[:height, :width] for index in indices)
                yield from _bands(top, left, list(planes))
                continue
            step = max(_BAND // (width * self._channels * self._planes), 1)
            for start in range(0, height, step):
                stop = min(start + step, height)
                yield Piece(top + start, 0, _join([self._rows(i, start, stop, shift) for i in indices]))

    def _decode(self, index: int, layer: int) -> Array:
        page = self._page
        offset, length = page.dataoffsets[index], page.databytecounts[index]
        if not (offset and length):
            return np.full((*self._size[1:], self._channels), page.nodata, page.dtype)
        data = self._source.data[offset : offset + length]
        with logged_errors_raised(self._source):
            samples, _, _ = page.decode(data, index, jpegtables=page.jpegtables, jpegheader=page.jpegheader)
        assert samples is not None
        return samples[layer]

    def _rows(self, index: int, start: int, stop: int, shift: int) -> Array:
        page = self._page
        assert page.dtype is not None
        if stop * self._row_bytes > page.databytecounts[index]:
            raise self._source.damaged("a strip is shorter than its rows")
        offset = page.dataoffsets[index] + shift
        data = self._source.data[offset + start * self._row_bytes : offset + stop * self._row_bytes]
        if page.fillorder == 2:
            data = np.packbits(np.unpackbits(np.frombuffer(data, np.uint8)), bitorder="little").tobytes()
        if page.bitspersample == 8 * page.dtype.itemsize:
            values = np.frombuffer(data, page.dtype.newbyteorder(page.parent.byteorder))
        else:
            import imagecodecs

            row_length = page.imagewidth * self._channels
            values = imagecodecs.packints_decode(data, page.dtype, page.bitspersample, runlen=row_length)
        return values.reshape(stop - start, page.imagewidth, self._channels)


def _join(planes: list[Array]) -> Array:
    return planes[0] if len(planes) == 1 else np.concatenate(planes, axis=2)


def _bands(top: int, left: int, planes: list[Array]) -> Iterator[Piece]:
    step = max(_BAND // (planes[0][0].size * len(planes)), 1)
    for start in range(0, len(planes[0]), step):
        yield Piece(top + start, left, _join([plane[start : start + step] for plane in planes]))

"""Decoding the samples of a TIFF page: a strip or tile at a time by tifffile, or else whole by libtiff.

libtiff is given the fax codes, in which tifffile's decoder silently mishandles runs of length 0, and any page on
which tifffile fails. It carries on after errors, so what it says on the way is checked.
"""

import itertools
import math
import re
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC, TIFF, TiffPage

from fht2sp_cli.errors import Fht2spError
from fht2sp_cli.files.formats.logs import overheard
from fht2sp_cli.files.frame import ORIENTATION, Piece
from fht2sp_cli.files.names import printable
from fht2sp_cli.files.source import Source
from fht2sp_cli.resources.workspace import Array, Notify, Workspace

_BAND = 1 << 18  # samples
_JPEG = (6, 7, 33007, 34892)  # compression codes
_FAX, _GROUP_3 = (2, 3, 4, 32771), 3
_BAD_DATA = r"Premature|Line length mismatch|Corrupt JPEG|Not enough data"  # in libtiff's warnings


class Segments:
    """A page's strips or tiles. They are stored plane by plane, then by depth, row and column."""

    def __init__(self, source: Source, page: TiffPage, notify: Notify) -> None:
        self._source, self._notify = source, notify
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
        self._row_bytes = self._plain_row_bytes()
        for offset, length in zip(page.dataoffsets[:count], page.databytecounts[:count], strict=True):
            source.need(offset + (min(length, self._row_bytes) if self._row_bytes else length))
            if not (offset and length) and not page.is_tiled:  # only tiles may be left out on purpose
                raise source.damaged("some of its strips were never written")
        if self._row_bytes:  # the rows count, as some writers get the number of bytes wrong
            for index, offset in enumerate(page.dataoffsets[:count]):
                rows = min(page.rowsperstrip, height - index % self._grid[1] * page.rowsperstrip)
                source.need(offset + rows * self._row_bytes)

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
        failure: Exception | None = None
        if self._page.compression not in _FAX and not _is_subsampled_alone(self._page):
            try:
                yield from self._by_tifffile(layer, shift, workspace)
                return
            except (Fht2spError, MemoryError):
                raise
            except Exception as error:
                failure = error
        try:
            planes = self._by_libtiff(workspace)[:, layer]
        except (Fht2spError, MemoryError):
            raise
        except Exception as error:
            if self._page.compression != 1 and self._page.compression not in TIFF.DECOMPRESSORS:
                name = getattr(self._page.compression, "name", self._page.compression)
                raise self._source.unsupported(f"compression {name}") from error
            raise self._source.refusal(failure or error) from error
        yield from _bands(0, 0, list(planes))

    def _by_libtiff(self, workspace: Workspace) -> Array:
        """The page, as (planes, depth, rows, columns, channels)."""
        import imagecodecs

        page, source = self._page, self._source
        assert page.dtype is not None
        shown = page.compression in _JPEG or page.photometric in (PHOTOMETRIC.YCBCR, PHOTOMETRIC.SEPARATED)
        if shown and not _is_as_shown(page):
            raise ValueError("libtiff would change its samples")
        workspace.require(max(page.databytecounts) + math.prod(self._size) * (4 if shown else 0), "decoding a strip")
        shape = (1, *page.shaped[1:4], 4) if shown else page.shaped
        samples = workspace.array(shape, page.dtype, f"decoding {source.name}")
        with overheard() as messages:
            data, index = _with_directory(source, page, workspace)
            imagecodecs.tiff_decode(data, index, verbose=1, out=samples)
        if faults := [message for message in messages if re.search(_BAD_DATA, message)]:
            if page.compression != _GROUP_3 or any("EOF" in fault for fault in faults):
                raise source.damaged(printable(faults[0]))
            self._notify(f"{source.name} has faulty fax lines, which may show as streaks")  # each line starts afresh
        if not shown:
            return samples
        if page.compression != 1 and self._has_flat_segment(samples[0, 0]):
            raise ValueError("libtiff left out a strip")
        flips = {2: (3,), 3: (2, 3), 4: (2,), 6: (3,), 7: (2, 3), 8: (2,)}  # that libtiff made
        return np.flip(samples, flips.get(page.tags.valueof(ORIENTATION), ()))[..., : page.samplesperpixel]

    def _has_flat_segment(self, rgba: Array) -> bool:
        """Whether a strip or tile is as libtiff shows one that it could not decode: of zeros.

        Where it converts YCbCr itself, those are a dark green, and so black is a true colour.
        """
        (_, rows, columns), page = self._size, self._page
        converts = page.photometric == PHOTOMETRIC.YCBCR and page.samplesperpixel == 3 and page.compression != 7
        corners = itertools.product(range(0, len(rgba), rows), range(0, rgba.shape[1], columns))
        parts = (rgba[top : top + rows, left : left + columns] for top, left in corners)
        return any(not part[..., ::2].any() and (not converts or 100 < part[0, 0, 1] < 170) for part in parts)

    def _by_tifffile(self, layer: int, shift: int, workspace: Workspace) -> Iterator[Piece]:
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
        data = self._source.read(offset, length)
        with overheard():
            samples, _, _ = page.decode(data, index, jpegtables=page.jpegtables, jpegheader=page.jpegheader)
        assert samples is not None
        return samples[layer]

    def _rows(self, index: int, start: int, stop: int, shift: int) -> Array:
        page = self._page
        assert page.dtype is not None
        if stop * self._row_bytes > page.databytecounts[index]:
            raise ValueError("a strip is shorter than its rows")
        offset = page.dataoffsets[index] + shift
        data = self._source.read(offset + start * self._row_bytes, (stop - start) * self._row_bytes)
        if page.fillorder == 2:
            data = np.packbits(np.unpackbits(np.frombuffer(data, np.uint8)), bitorder="little").tobytes()
        if page.bitspersample == 8 * page.dtype.itemsize:
            values = np.frombuffer(data, page.dtype.newbyteorder(page.parent.byteorder))
        else:
            import imagecodecs

            row_length = page.imagewidth * self._channels
            values = imagecodecs.packints_decode(data, page.dtype, page.bitspersample, runlen=row_length)
        return values.reshape(stop - start, page.imagewidth, self._channels)


def gives_rgb(page: TiffPage) -> bool:
    """Whether the decoder turns a YCbCr page into RGB."""
    is_plain_jpeg = page.compression in _JPEG and page.planarconfig == 1 and not page.extrasamples
    return is_plain_jpeg or _is_subsampled_alone(page)


def _is_subsampled_alone(page: TiffPage) -> bool:
    """Without JPEG, which only libtiff reads."""
    plain = page.photometric == PHOTOMETRIC.YCBCR and page.samplesperpixel == 3 and page.compression not in _JPEG
    return plain and page.is_subsampled and page.dtype == np.uint8


def _is_as_shown(page: TiffPage) -> bool:
    """Whether the 8-bit grey or RGB that libtiff shows is what our own decoding would give."""
    if page.photometric == PHOTOMETRIC.YCBCR and page.samplesperpixel == 3:
        return page.bitspersample == 8 and gives_rgb(page)
    plain = {(PHOTOMETRIC.MINISBLACK, 1), (PHOTOMETRIC.YCBCR, 1), (PHOTOMETRIC.RGB, 3)}
    return page.bitspersample == 8 and (page.photometric, page.samplesperpixel) in plain


def _with_directory(source: Source, page: TiffPage, workspace: Workspace) -> tuple[Any, int]:
    """The file's bytes, and the page's place in its main chain. A page that hangs below another is put first."""
    if len(page.treeindex) == 1:
        return source.whole(), page.treeindex[0]
    data, layout = workspace.array((source.size,), "u1", f"reading {source.name}", False), page.parent.tiff
    source.fill(data, 0)
    struct.pack_into(layout.offsetformat, data.data, layout.offsetsize, page.offset)
    return data, 0


def _join(planes: list[Array]) -> Array:
    return planes[0] if len(planes) == 1 else np.concatenate(planes, axis=2)


def _bands(top: int, left: int, planes: list[Array]) -> Iterator[Piece]:
    step = max(_BAND // (planes[0][0].size * len(planes)), 1)
    for start in range(0, len(planes[0]), step):
        yield Piece(top + start, left, _join([plane[start : start + step] for plane in planes]))

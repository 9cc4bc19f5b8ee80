"""The samples of a TIFF page: decoding them a strip or tile at a time, and what they mean."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tifffile import PHOTOMETRIC, TiffPage

from fht2sp_cli.files.formats.logs import logged_errors_raised
from fht2sp_cli.files.frame import Alpha, Colour, Piece
from fht2sp_cli.files.source import Source
from fht2sp_cli.resources.workspace import Array, Workspace

_BAND = 1 << 18  # samples
_JPEG = (6, 7, 33007, 34892)  # compression codes
_INK_SET, _YCBCR_COEFFICIENTS, _REFERENCE_BLACK_WHITE = 332, 529, 532  # tags
_ALPHAS: dict[int, Alpha] = {1: "premultiplied", 2: "straight"}  # by the code of an extra sample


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
        data = self._source.read(offset, length)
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


def _join(planes: list[Array]) -> Array:
    return planes[0] if len(planes) == 1 else np.concatenate(planes, axis=2)


def _bands(top: int, left: int, planes: list[Array]) -> Iterator[Piece]:
    step = max(_BAND // (planes[0][0].size * len(planes)), 1)
    for start in range(0, len(planes[0]), step):
        yield Piece(top + start, left, _join([plane[start : start + step] for plane in planes]))


class Meaning(NamedTuple):
    """One picture in a page's samples. `extract` gives its channels, as `colour` and `alpha` have them."""

    extract: Callable[[Array], Array]
    dtype: np.dtype[Any]
    colour: Colour
    alpha: Alpha
    maximum: int | None


def meanings(source: Source, page: TiffPage) -> list[Meaning]:
    """One picture, or one for each band of a multispectral page."""
    assert page.dtype is not None
    colour, count = _model(source, page)
    if page.samplesperpixel < count:
        raise source.damaged("too few samples for its colours")
    extras = list(page.extrasamples)[: page.samplesperpixel - count]
    if not extras and colour == "rgb" and page.samplesperpixel == 4:
        extras = [2]  # OpenCV writes alpha without declaring it
    opacity = [count + index for index, code in enumerate(extras) if code in _ALPHAS][:1]
    alpha = _ALPHAS[extras[opacity[0] - count]] if opacity else None
    bits = page.bitspersample
    maximum = 2**bits - 1 if isinstance(bits, int) and page.dtype.kind == "u" else None
    if count == 1:
        groups = [[band] for band in range(page.samplesperpixel) if band not in opacity]
    else:
        groups = [list(range(count))]
    found = [Meaning(partial(_select, group + opacity), page.dtype, colour, alpha, maximum) for group in groups]
    if page.photometric == PHOTOMETRIC.PALETTE and not page.parent.is_imagej:
        return [_with_palette(source, page, found[0])]
    if page.photometric == PHOTOMETRIC.YCBCR and count == 3 and not _decodes_to_rgb(page):
        return [_with_ycbcr(source, page, found[0])]
    return found


def _model(source: Source, page: TiffPage) -> tuple[Colour, int]:
    """The colour model, and the number of samples that it takes."""
    match page.photometric:
        case PHOTOMETRIC.MINISWHITE if "PhotometricInterpretation" in page.tags or page.bitspersample == 1:
            return "white-is-zero", 1
        case PHOTOMETRIC.MINISWHITE | PHOTOMETRIC.MINISBLACK | PHOTOMETRIC.PALETTE:
            return "grey", 1
        case PHOTOMETRIC.YCBCR if page.samplesperpixel == 1:
            return "grey", 1
        case PHOTOMETRIC.RGB | PHOTOMETRIC.YCBCR:
            return "rgb", 3
        case PHOTOMETRIC.SEPARATED if page.tags.valueof(_INK_SET, 1) == 1 and page.samplesperpixel >= 4:
            return "cmyk", 4
    raise source.unsupported(f"colours of the kind {getattr(page.photometric, 'name', page.photometric)}")


def _select(channels: list[int], samples: Array) -> Array:
    return samples if channels == list(range(samples.shape[2])) else samples[..., channels]


def _with_palette(source: Source, page: TiffPage, indices: Meaning) -> Meaning:
    if page.colormap is None or page.colormap.ndim != 2:
        raise source.damaged("its palette is missing")
    table = page.colormap.T.astype(np.uint16)
    # The format has 16-bit palettes only. Writers fit 8-bit colours in as v, 256 v or 257 v.
    if table.max() < 256:
        table = table.astype(np.uint8)
    elif not (table % 256).any() or not (table % 257).any():
        table = (table >> 8).astype(np.uint8)
    white = int(np.iinfo(table.dtype).max)

    def extract(samples: Array) -> Array:
        samples = indices.extract(samples).astype(np.int64)
        opacity = samples[..., 1:] * white // (indices.maximum or 1)
        return np.concatenate([table[samples[..., 0]], opacity.astype(table.dtype)], axis=2)

    return Meaning(extract, table.dtype, "rgb", indices.alpha and "straight", None)


def _decodes_to_rgb(page: TiffPage) -> bool:
    return page.compression in _JPEG and page.planarconfig == 1 and not page.extrasamples


def _with_ycbcr(source: Source, page: TiffPage, stored: Meaning) -> Meaning:
    if page.is_subsampled or stored.maximum is None:
        raise source.unsupported("subsampled or signed YCbCr without JPEG compression")
    white = stored.maximum
    middle = (white + 1) // 2
    red, green, blue = _rationals(page, _YCBCR_COEFFICIENTS, [0.299, 0.587, 0.114])
    reference = _rationals(page, _REFERENCE_BLACK_WHITE, [0, white, middle, white, middle, white])
    zero = np.array(reference[::2])
    gain = np.array([white, middle - 1, middle - 1]) / (np.array(reference[1::2]) - zero).clip(1)

    def extract(samples: Array) -> Array:
        samples = stored.extract(samples).copy()
        y, cb, cr = np.moveaxis((samples[..., :3] - zero) * gain, 2, 0)
        r, b = y + cr * (2 - 2 * red), y + cb * (2 - 2 * blue)
        for channel, values in enumerate((r, (y - red * r - blue * b) / (green or 1), b)):
            samples[..., channel] = np.rint(values).clip(0, white)
        return samples

    return stored._replace(extract=extract)


def _rationals(page: TiffPage, tag: int, default: list[float]) -> list[float]:
    parts = page.tags.valueof(tag)
    return default if parts is None else [a / b for a, b in zip(parts[::2], parts[1::2], strict=True)]

"""TIFF and BigTIFF, through tifffile: which directories of a file are pages, and whether all are there."""

import struct
from collections.abc import Callable, Iterator
from functools import partial

import tifffile
from tifffile import TiffPage

from fht2sp_cli.errors import DataError
from fht2sp_cli.files.decoders.logs import logged_errors_raised
from fht2sp_cli.files.decoders.tiff_colour import Meaning, meanings
from fht2sp_cli.files.decoders.tiff_pixels import Segments
from fht2sp_cli.files.frame import Frame, Notify, Piece, check_size
from fht2sp_cli.files.source import Source
from fht2sp_cli.limits import MAX_SIDE
from fht2sp_cli.resources.workspace import Workspace

_SLIDE_EXTRAS = ("Thumbnail", "Label", "Macro")  # tifffile's names for a slide scanner's side pictures


class Tiff:
    def __init__(self, source: Source, limit: int = MAX_SIDE) -> None:
        self._source = source
        self._limit = limit
        source.need(16)
        with logged_errors_raised(source):
            # Without OME's metadata, tifffile opens none of the other files that they may name.
            self._file = tifffile.TiffFile(source.stream(), name="image.tif", is_ome=False, is_scanimage=False)
            self._directories = self._walk()

    @property
    def description(self) -> str:
        return self._directories[0].description

    def frames(self, notify: Notify) -> list[Frame]:
        found = []
        with logged_errors_raised(self._source):
            pages = self._pages()
            for page in pages:
                self._check(page)
                segments = Segments(self._source, page)
                pictures = meanings(self._source, page)
                if len(pictures) > 1 and page is pages[0]:
                    notify(f"{self._source.name} has {len(pictures)} grey bands, which were taken as pages")
                found += [
                    _frame(page, meaning, partial(segments.pieces, layer, shift))
                    for shift in self._shifts(page)
                    for layer in range(page.imagedepth)
                    for meaning in pictures
                ]
        return found

    def _walk(self) -> list[TiffPage]:
        """Every directory of the main chain, which must end properly."""
        directories: dict[int, TiffPage] = {}
        for page in self._file.pages:
            if page.offset in directories:
                raise self._source.damaged("its pages form a loop")
            directories[page.offset] = page.aspage()
        if not directories:
            raise self._source.damaged("it has no pages")
        layout, data, last = self._file.tiff, self._source.data, next(reversed(directories))
        (tags,) = struct.unpack_from(layout.tagnoformat, data, last)
        link = last + layout.tagnosize + tags * layout.tagsize
        self._source.need(link + layout.offsetsize)
        (following,) = struct.unpack_from(layout.offsetformat, data, link)
        if following:
            raise self._source.damaged(f"page {len(directories)} cannot be found")
        return list(directories.values())

    def _pages(self) -> list[TiffPage]:
        """The directories that hold pictures in their own right, in the file's order."""
        pages = [page for page in self._directories if _is_picture(page)]
        if not pages:  # a thumbnail comes first, and the picture hangs below it
            below = [child.aspage() for page in self._directories for child in page.pages or ()]
            return [page for page in below if _is_picture(page)] or self._directories
        if any(page.is_tiled for page in pages) and len({page.shape for page in pages}) > 1:
            lesser = self._unmarked_levels()
            return [page for page in pages if page.offset not in lesser] or pages
        return pages

    def _unmarked_levels(self) -> set[int]:
        """The offsets of pyramid levels and side pictures that only the file's metadata reveal."""
        return {
            page.offset
            for series in self._file.series
            for level in series.levels[0 if series.name in _SLIDE_EXTRAS else 1 :]
            for page in level.pages
            if page is not None
        }

    def _shifts(self, page: TiffPage) -> range:
        """Where the pictures of a directory start. ImageJ and others store big stacks behind a single one."""
        file = self._file
        if len(self._directories) > 1 or not (file.is_imagej or file.is_shaped or file.is_stk):
            return range(1)
        if not page.is_final or page.is_tiled:
            return range(1)
        count = max(file.series[0].size // page.size, 1)
        self._source.need(page.dataoffsets[0] + count * page.nbytes)
        return range(0, count * page.nbytes, page.nbytes)

    def _check(self, page: TiffPage) -> None:
        source = self._source
        check_size(source.name, page.imagelength, page.imagewidth, self._limit)
        if not 1 <= page.imagedepth <= MAX_SIDE:
            raise source.damaged(f"a depth of {page.imagedepth:,}")
        if page.dtype is None:
            raise source.unsupported(f"{page.bitspersample}-bit samples in format {int(page.sampleformat)}")
        if page.dtype.kind == "c":
            raise DataError(f"{source.name} holds complex numbers; save their magnitude or real part instead")
        if page.compression != 1 and page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise source.unsupported(f"compression {getattr(page.compression, 'name', page.compression)}")


def _is_picture(page: TiffPage) -> bool:
    return not (page.is_reduced or page.is_mask)


def _frame(page: TiffPage, meaning: Meaning, stored: Callable[[Workspace], Iterator[Piece]]) -> Frame:
    def pieces(workspace: Workspace) -> Iterator[Piece]:
        for top, left, samples in stored(workspace):
            yield Piece(top, left, meaning.extract(samples))

    _, dtype, colour, alpha, maximum = meaning
    orientation = page.tags.valueof("Orientation", 1)
    return Frame(page.imagelength, page.imagewidth, dtype, pieces, colour, alpha, maximum, orientation)

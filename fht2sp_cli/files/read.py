"""Opening an image file of any format as pages of grey values."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from fht2sp_cli.errors import DataError, FileError, UsageError
from fht2sp_cli.files.assemble import assemble
from fht2sp_cli.files.frame import Array, Frame, Notify, check_size
from fht2sp_cli.files.grey import Converter, grey_dtype
from fht2sp_cli.files.names import input_name
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.files.signatures import FORMAT_NAMES
from fht2sp_cli.files.source import Source, identify, load
from fht2sp_cli.limits import MAX_SIDE
from fht2sp_cli.resources.workspace import Workspace


@dataclass(frozen=True)
class Page:
    """One picture of a file: its number from 0, and the shape and type of its upright grey image."""

    index: int
    shape: tuple[int, int]
    dtype: np.dtype[Any]


class ImageFile:
    """An open image file. `pages` comes from its headers; pixels are decoded by `read`."""

    def __init__(self, source: Source, options: ReadOptions, workspace: Workspace, notify: Notify) -> None:
        self._source = source
        self._options = options
        self._workspace = workspace
        self._notify = notify
        with source.decoding():
            self._frames = _list_frames(source, notify)
        count = len(self._frames)
        if options.page is not None and options.page >= count:
            choice = "only --page 0" if count == 1 else f"--page 0 to {count - 1}"
            raise UsageError(f"{source.name} has no page {options.page}; it has {choice}")
        self.pages = [self._page(i) for i in (range(count) if options.page is None else [options.page])]

    def _name(self, index: int) -> str:
        return self._source.name if len(self._frames) == 1 else f"page {index} of {self._source.name}"

    def _page(self, index: int) -> Page:
        frame = self._frames[index]
        check_size(self._name(index), *frame.shape, MAX_SIDE)
        if self._options.channel == "alpha" and frame.alpha is None:
            raise DataError(f"{self._name(index)} has no alpha channel; leave out --channel alpha")
        return Page(index, frame.shape, grey_dtype(frame.dtype))

    def read(self, page: Page) -> Array:
        """The grey image of a page, in native byte order and with any strides."""
        frame, name = self._frames[page.index], self._name(page.index)
        convert = Converter(frame, self._options)
        image = assemble(self._source, frame, convert, self._workspace)
        if convert.not_finite and self._options.nan == "error":
            pixels = "1 pixel that is" if convert.not_finite == 1 else f"{convert.not_finite:,} pixels that are"
            raise DataError(f"{name} has {pixels} NaN or infinite; give --nan zero to count such pixels as 0")
        if convert.translucent:
            notice = f"{name} is not opaque everywhere, so its values were multiplied by their opacity"
            if not image.any():
                notice += "; that leaves nothing, so try --channel alpha, or with and without --invert"
            self._notify(notice)
        return image

    def close(self) -> None:
        """Let go of the file's bytes and of the decoder's state."""
        del self._source, self._frames


@contextmanager
def open_image(path: str, options: ReadOptions, workspace: Workspace, notify: Notify) -> Iterator[ImageFile]:
    """Open a file, or standard input for "-". Images that were read stay valid after it is closed."""
    image = ImageFile(load(path, workspace), options, workspace, notify)
    try:
        yield image
    finally:
        image.close()


def read_image(path: str, options: ReadOptions, workspace: Workspace, notify: Notify) -> Array:
    """The one picture of a file, for commands that cannot take several."""
    with open_image(path, options, workspace, notify) as image:
        if (count := len(image.pages)) > 1:
            raise UsageError(f"{input_name(path)} has {count} pages; pick one with --page, 0 to {count - 1}")
        return image.read(image.pages[0])


def _list_frames(source: Source, notify: Notify) -> Sequence[Frame]:
    """Ask the decoder of the file's format. Each is imported only when needed, as some load slowly."""
    match kind := identify(source):
        case "PNG":
            from fht2sp_cli.files.decoders import png

            return png.frames(source)
        case "JPEG":
            from fht2sp_cli.files.decoders import jpeg

            return jpeg.frames(source)
        case "TIFF":
            from fht2sp_cli.files.decoders import tiff

            return tiff.Tiff(source).frames(notify)
        case "PNM":
            from fht2sp_cli.files.decoders import pnm

            return pnm.frames(source)
        case "NPY":
            from fht2sp_cli.files.decoders import npy

            return npy.frames(source, notify)
        case "ZIP":
            raise FileError(f"{source.name} is a ZIP or NPZ archive, not an image; give a {FORMAT_NAMES} file")
        case _:
            from fht2sp_cli.files.decoders import common

            return common.frames(source, kind)

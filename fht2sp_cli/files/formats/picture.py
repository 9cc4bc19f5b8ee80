"""Outputs to be looked at: a result scaled to 8 bits, an overlay, or pages as they were read."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, BinaryIO

import imageio.v3 as iio
import numpy as np
from PIL.PngImagePlugin import PngInfo

from fht2sp_cli.errors import UsageError
from fht2sp_cli.files.encoding import BaseEncoder, Contents, copy_into, ordered_bands, write_only
from fht2sp_cli.files.formats import png, tiff
from fht2sp_cli.files.frame import Picture, Printing
from fht2sp_cli.files.marks import mark
from fht2sp_cli.resources.workspace import Array, finite_range

_JPEG_SIDE = 65_500


def check_fits(name: str, suffix: str, height: int, width: int) -> None:
    if suffix in (".jpg", ".jpeg") and max(height, width) > _JPEG_SIDE:
        raise UsageError(
            f"{name} would be {width:,} × {height:,} pixels, but JPEG ends at {_JPEG_SIDE:,}; write .png or .tiff"
        )


def encode(file: BinaryIO, suffix: str, picture: Array, command: str) -> None:
    """Write an 8-bit grey or RGB picture, with the mark of the command that made it."""
    write = partial(iio.imwrite, image=picture, plugin="pillow", extension=suffix, is_batch=False)
    if suffix in (".tif", ".tiff"):  # Pillow's TIFF writer seeks, which a pipe cannot
        file.write(write("<bytes>", software=mark(command)))
    elif suffix == ".png":
        (texts := PngInfo()).add_text("Software", mark(command))
        write(write_only(file), pnginfo=texts)
    else:
        write(write_only(file), quality=95, comment=mark(command))


class Encoder(BaseEncoder):
    """Quadrants share one scale, and lie two in a row, in reading order."""

    def __init__(self, contents: Contents) -> None:
        planes = contents.planes
        if (pages := len({plane.page for plane in planes})) > 1:
            raise UsageError(f"{contents.name} cannot hold {pages} pages; give --page, or write .tiff or .npz")
        self._contents = contents
        self._corners = []
        height = width = 0
        second_column = max(plane.shape[1] for plane in planes[::2])
        for first in range(0, len(planes), 2):
            pair = planes[first : first + 2]
            self._corners += [(height, 0), (height, second_column)][: len(pair)]
            height += max(plane.shape[0] for plane in pair)
            width = max(width, second_column + sum(plane.shape[1] for plane in pair[1:]))
        check_fits(contents.name, contents.suffix, height, width)
        self._shape = (height, width)
        self._arrays: list[Array] = []
        self.size = height * width  # a fair bound: the true size is known only after compression

    def write(self, file: BinaryIO, index: int, array: Array) -> None:
        contents, workspace = self._contents, self._contents.workspace
        if (plane := contents.planes[index]).is_picture and (
            plane.dtype == np.uint8 or (plane.dtype == np.uint16 and contents.suffix == ".png")
        ):
            white = 1 if plane.is_bilevel and array.max() <= 1 else np.iinfo(plane.dtype).max
            return PageEncoder(contents).write(file, 0, Picture(array[..., None], "grey", None, white, Printing()))
        if index < len(contents.planes) - 1:  # the scale is not known yet, and the caller may reuse its array
            self._arrays.append(workspace.array(array.shape, array.dtype, f"writing {contents.name}"))
            copy_into(self._arrays[-1], array, workspace.spare)
            return
        arrays = [*self._arrays, array]
        ends = [float(end) for values in arrays for end in finite_range(values)]
        low, high = min(ends), max(ends)
        picture = workspace.array(self._shape, np.uint8, f"writing {contents.name}")
        for values, (top, left) in zip(arrays, self._corners, strict=True):
            for band in ordered_bands(values, np.dtype(np.float64), workspace.spare // 2):
                picture[top : top + len(band), left : left + band.shape[1]] = _scale(band, low, high)
                top += len(band)
        encode(file, contents.suffix, picture, contents.command)
        contents.notify(
            f"{contents.name} is a picture, scaled to 8 bits from {low:.10g} (black) to {high:.10g} (white); "
            "write .tiff or .npz for exact values"
        )

    def close(self) -> None:
        self._arrays.clear()


def _scale(band: Array, low: float, high: float) -> Array:
    """Map low..high to 0..255, in place. Halving first keeps the widest float64 range from overflowing."""
    band /= 2
    band -= low / 2
    band /= (high / 2 - low / 2) or 1
    band *= 255
    return np.rint(np.fmin(np.fmax(band, 0, out=band), 255, out=band), out=band)


class PageEncoder(BaseEncoder):
    """Pages in their own colours and depth, as far as the format has them."""

    def __init__(self, contents: Contents) -> None:
        if len(contents.planes) > 1 and contents.suffix not in (".tif", ".tiff"):
            raise UsageError(f"{contents.name} cannot hold {len(contents.planes)} pages; write .tiff, or give --page")
        self._contents, self._written = contents, 0
        self.size = 0  # which is known only after compression

    def write(self, file: BinaryIO, index: int, picture: Any) -> None:
        contents, picture = self._contents, _in_full_range(picture)
        contents.workspace.require(3 * picture.samples.nbytes, f"writing {contents.name}")
        if contents.suffix in (".tif", ".tiff"):
            record, is_last = contents.record * (index == 0), index == len(contents.planes) - 1
            self._written = tiff.write_picture_page(file, self._written, picture, record, is_last)
        elif contents.suffix == ".png":
            self._check(
                picture,
                ("uint8", "uint16"),
                {"CMYK": picture.colour == "cmyk", "premultiplied alpha": picture.alpha == "premultiplied"},
            )
            file.write(png.encode_picture(picture, mark(contents.command)))
        elif picture.jpeg is not None:
            file.write(picture.jpeg)
        else:
            self._check(picture, ("uint8",), {"opacity": picture.alpha is not None})
            self._write_jpeg(file, picture)

    def _check(self, picture: Picture, types: Sequence[str], lacking: Mapping[str, bool]) -> None:
        for what, is_there in {
            f"{picture.samples.dtype} pixels": picture.samples.dtype.name not in types,
            **lacking,
        }.items():
            if is_there:
                raise UsageError(f"{self._contents.name} cannot hold the page's {what}; write .tiff")

    def _write_jpeg(self, file: BinaryIO, picture: Picture) -> None:
        samples, (dpi, _, profile) = picture.samples, picture.printing
        check_fits(self._contents.name, ".jpg", *samples.shape[:2])
        if picture.is_bilevel:
            self._contents.notify(f"{self._contents.name} is grey, as JPEG has no bilevel pages; .tiff and .png have")
            samples = samples * np.uint8(255)
        settings: dict[str, Any] = {
            "quality": 95,
            "comment": mark(self._contents.command),
            "icc_profile": profile,
            "mode": "CMYK" if picture.colour == "cmyk" else None,
        }
        if dpi:
            settings["dpi"] = [min(round(each), 65535) for each in dpi]
        pixels = samples[..., 0] if samples.shape[2] == 1 else samples
        iio.imwrite(write_only(file), pixels, plugin="pillow", extension=".jpg", is_batch=False, **settings)


def _in_full_range(picture: Picture) -> Picture:
    """A depth such as 4 or 12 bits, stretched to the 8 or 16 that hold it, so that it looks the same."""
    samples = picture.samples
    if samples.dtype.kind != "u" or picture.is_bilevel or picture.white == (full := np.iinfo(samples.dtype).max):
        return picture
    return picture._replace(samples=np.rint(samples * (full / picture.white)).astype(samples.dtype), white=full)

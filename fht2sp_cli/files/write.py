"""Writing a result in the format that the output's extension picks."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any, BinaryIO

from fht2sp_cli.files.atomic import replacing
from fht2sp_cli.files.encoders.base import Contents, Encoder
from fht2sp_cli.files.frame import Array, Notify
from fht2sp_cli.files.names import output_name
from fht2sp_cli.files.options import PICTURE_SUFFIXES
from fht2sp_cli.files.planes import Plane, record_text
from fht2sp_cli.files.target import check_target, output_suffix
from fht2sp_cli.resources.workspace import Workspace

__all__ = ["Output", "Plane", "check_target", "open_output", "write_picture"]


class Output:
    """An output file that is being written."""

    def __init__(self, file: BinaryIO, encoder: Encoder, planes: Sequence[Plane]) -> None:
        self.written = 0
        self._file = file
        self._encoder = encoder
        self._planes = planes

    def write(self, array: Array) -> None:
        """Write the next plane. `array` may have any strides, and any type whose values fit the plane's."""
        assert array.shape == self._planes[self.written].shape, "the array is not of the plane's shape"
        self._encoder.write(self._file, self.written, array)
        self.written += 1


@contextmanager
def open_output(
    path: str, planes: Sequence[Plane], record: Mapping[str, Any], workspace: Workspace, notify: Notify
) -> Iterator[Output]:
    """Check that the format can hold `planes`, and reserve their space. The file appears on success only."""
    suffix = output_suffix(path)
    name = output_name(path)
    encoder = _encoder(suffix, Contents(name, planes, record_text(record, planes), workspace), notify)
    with replacing(path, encoder.size) as file, closing(encoder):
        output = Output(file, encoder, planes)
        yield output
        assert output.written == len(planes), "some planes were not written"
    wide = any(plane.dtype.itemsize == 8 for plane in planes)
    if wide and suffix in (".tif", ".tiff") and record.get("command") == "transform":
        notify(f"{name} has 64-bit values, which ImageJ and Pillow cannot open; --dtype float32 suits them")


def write_picture(path: str, rgb: Array) -> None:
    """Write a grey or (rows, columns, 3) array of uint8 as PNG, JPEG or TIFF."""
    from fht2sp_cli.files.encoders import picture

    suffix = output_suffix(path, PICTURE_SUFFIXES)
    picture.check_fits(output_name(path), suffix, *rgb.shape[:2])
    with replacing(path) as file:
        picture.encode(file, suffix, rgb)


def _encoder(suffix: str, contents: Contents, notify: Notify) -> Encoder:
    """Each encoder is imported only when needed, as some load slowly."""
    match suffix:
        case ".tif" | ".tiff":
            from fht2sp_cli.files.encoders.tiff import TiffEncoder

            return TiffEncoder(contents)
        case ".npy":
            from fht2sp_cli.files.encoders.npy import NpyEncoder

            return NpyEncoder(contents)
        case ".npz":
            from fht2sp_cli.files.encoders.npz import NpzEncoder

            return NpzEncoder(contents)
        case _:
            from fht2sp_cli.files.encoders.picture import PictureEncoder

            return PictureEncoder(contents, suffix, notify)

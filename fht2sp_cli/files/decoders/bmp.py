"""A way round Pillow's misreading of some BMP palettes.

Pillow takes a palette of black and white for a sign of 1-bit pixels, and one of the greys 0, 1, 2... for a
sign of 8-bit pixels, whatever the header says.
"""

import struct

from fht2sp_cli.files.source import Source


def is_misread(source: Source, mode: str) -> bool:
    """Whether the mode that Pillow chose contradicts the header's depth."""
    (depth,) = struct.unpack_from("<H", source.data, 24 if _header_size(source) == 12 else 28)
    return depth != {"1": 1, "L": 8}.get(mode, depth)


def with_tinted_palette(source: Source) -> Source:
    """A copy whose first colour is not grey, so that Pillow gives its indices."""
    palette = 14 + _header_size(source)
    data = memoryview(source.data)
    return Source(source.name, b"".join([data[:palette], b"\x01", data[palette + 1 :]]))


def _header_size(source: Source) -> int:
    return int.from_bytes(source.data[14:18], "little")

"""The block structure of a GIF. Pillow takes a file that is cut between frames for a shorter animation."""

import struct

from fht2sp_cli.files.source import Source


def measure(source: Source) -> tuple[int, int, int]:
    """The height, width and frame count of a file that is whole."""
    data = source.data
    source.need(13)
    width, height, flags = struct.unpack_from("<HHB", data, 6)
    position = 13 + _palette_size(flags)
    count = 0
    while True:
        source.need(position + 1)
        block = data[position : position + 1]
        if block == b";":
            break
        if block == b"!":
            position = _skip_data(source, position + 2)
        elif block == b",":
            source.need(position + 10)
            left, top, columns, rows, flags = struct.unpack_from("<HHHHB", data, position + 1)
            if count == 0:  # viewers grow the canvas to hold the first frame
                width, height = max(width, left + columns), max(height, top + rows)
            elif left + columns > width or top + rows > height:
                raise source.damaged(f"frame {count} lies outside the picture")
            count += 1
            position = _skip_data(source, position + 11 + _palette_size(flags))
        else:  # padding, which some writers leave between blocks
            position += 1
    if count == 0:
        raise source.damaged("it has no frames")
    return height, width, count


def _palette_size(flags: int) -> int:
    return 3 * (2 << (flags & 7)) if flags & 0x80 else 0


def _skip_data(source: Source, position: int) -> int:
    while True:
        source.need(position + 1)
        length = source.data[position]
        position += 1 + length
        if length == 0:
            return position

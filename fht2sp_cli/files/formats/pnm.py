"""PBM, PGM, PPM and PAM, read directly: Pillow rescales their counts and cuts 16-bit colour to 8 bits."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fht2sp_cli.errors import FileError
from fht2sp_cli.files.frame import Alpha, Colour, Frame, Piece
from fht2sp_cli.files.source import Source
from fht2sp_cli.resources.workspace import Array, Notify, Workspace

_MAGIC = re.compile(rb"\s*+P([1-7])(?=[\s#]|\Z)")
_NUMBER = re.compile(rb"(?:\s|#[^\r\n]*+)++(\d{1,18})(?=[\s#])")
_HEADER_END = re.compile(rb"(?:#[^\r\n]*+)?\s")
_UNFINISHED = re.compile(rb"(?:\s|#[^\r\n]*+)*+\d*\Z")
_TEXT = re.compile(rb"(?:[\d\s]++|#[^\r\n]*+)*+")
_TEXT_CHUNK = re.compile(rb"(?:[\d\s]{1,4096}+\d{0,32}+|#[^\r\n]*+){1,16}+")
_WINDOW = 1 << 16  # bytes in which a header is looked for first
_BAND = 1 << 20  # bytes


class _Header(NamedTuple):
    kind: int  # the digit after P
    width: int
    height: int
    channels: int
    maximum: int
    start: int  # of the samples
    cmyk: bool = False

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(">u2" if self.maximum > 255 else "u1")

    @property
    def row_bytes(self) -> int:
        return (self.width + 7) // 8 if self.kind == 4 else self.width * self.channels * self.dtype.itemsize


def frames(source: Source, notify: Notify) -> list[Frame]:
    """A file may hold several images, one after the other."""
    found = []
    end = 0
    while magic := _MAGIC.match(source.read(end, _WINDOW)):
        kind = int(magic[1])
        header = _pam_header(source, end + magic.end()) if kind == 7 else _header(source, kind, end + magic.end())
        source.check_size(header.height, header.width)
        if not 1 <= header.maximum <= 65535:
            raise source.damaged(f"maxval {header.maximum} is not from 1 to 65535")
        colour: Colour = "cmyk" if header.cmyk else "rgb" if header.channels >= 3 else "grey"
        extra = header.channels - {"grey": 1, "rgb": 3, "cmyk": 4}[colour]
        if extra not in (0, 1):
            raise source.unsupported(f"{header.channels} channels")
        if kind <= 3:
            source.need(header.start + header.height * header.width * header.channels)
            text = _TEXT.match(source.whole(), header.start)
            end = text.end() if text else header.start
            pieces = partial(_text_pieces, source, header, end)
        else:
            end = header.start + header.height * header.row_bytes
            source.need(end)
            pieces = partial(_binary_pieces, source, header)
        if kind in (1, 4):
            colour = "white-is-zero"
        alpha: Alpha = "straight" if extra else None
        found.append(Frame(header.height, header.width, header.dtype, pieces, colour, alpha, header.maximum))
    if source.read(end, 64).strip() == b"P":
        raise source.cut_short()
    return found


def _header(source: Source, kind: int, start: int, window: int = _WINDOW) -> _Header:
    text, position, numbers = source.read(start, window), 0, list[int]()
    while len(numbers) < (2 if kind in (1, 4) else 3):
        if (number := _NUMBER.match(text, position)) is None:
            if not _UNFINISHED.match(text, position):
                raise source.damaged("invalid PNM header")
            end = None
            break
        numbers.append(int(number[1]))
        position = number.end()
    else:
        end = _HEADER_END.match(text, position)
    if end is None:
        if len(text) < window:
            raise source.cut_short()
        return _header(source, kind, start, 4 * window)  # its comments are long
    width, height, maximum = [*numbers, 1][:3]
    header = _Header(kind, width, height, 3 if kind in (3, 6) else 1, maximum, start + end.end())
    # A header written in text mode on Windows ends in two bytes. The file's length tells if this one does.
    surplus = source.size - header.start - height * header.row_bytes
    if surplus == 1 and source.read(header.start - 1, 2) == b"\r\n":
        return header._replace(start=header.start + 1)
    return header


def _pam_header(source: Source, position: int) -> _Header:
    text, end, _ = source.read(position, _WINDOW).partition(b"\nENDHDR\n")
    fields = dict(re.findall(rb"^[ \t]*([A-Z]+)[ \t]+(\S+)", text, re.MULTILINE))
    numbers = [fields.get(name, b"") for name in (b"WIDTH", b"HEIGHT", b"DEPTH", b"MAXVAL")]
    if not end or not all(number.isdigit() for number in numbers):
        raise source.damaged("invalid PAM header")
    width, height, channels, maximum = map(int, numbers)
    cmyk = fields.get(b"TUPLTYPE", b"").startswith(b"CMYK")
    return _Header(7, width, height, channels, maximum, position + len(text) + len(end), cmyk)


def _binary_pieces(source: Source, header: _Header, _: Workspace) -> Iterator[Piece]:
    rows = max(_BAND // (header.width * header.channels), 1)
    for top in range(0, header.height, rows):
        band = np.empty((min(rows, header.height - top), header.row_bytes), np.uint8)
        source.fill(band, header.start + top * header.row_bytes)
        values = np.unpackbits(band, axis=1, count=header.width) if header.kind == 4 else band.view(header.dtype)
        yield _piece(source, header, top, values)


def _text_pieces(source: Source, header: _Header, end: int, _: Workspace) -> Iterator[Piece]:
    row_length = header.width * header.channels
    pending = np.empty(0, np.int64)
    top = 0
    for chunk in _TEXT_CHUNK.finditer(source.whole(), header.start, end):
        text = re.sub(rb"#[^\r\n]*", b" ", chunk[0])
        if header.kind == 1:  # its digits need no spaces between them
            values = np.frombuffer(b"".join(text.split()), np.uint8) - ord("0")
        else:
            values = np.array([int(word) for word in text.split()], np.int64)
            if chunk.end() == source.size and text[-1:].isdigit() and values[-1] * 10 <= header.maximum:
                raise FileError(
                    f"{source.name} may be cut short inside its last number; if it is whole, add a line end"
                )
        pending = np.concatenate([pending, values])
        if rows := min(len(pending) // row_length, header.height - top):
            yield _piece(source, header, top, pending[: rows * row_length])
            pending = pending[rows * row_length :]
            top += rows
        if top == header.height:
            return
    raise source.cut_short() if end == source.size else source.damaged("a sample is not a number")


def _piece(source: Source, header: _Header, top: int, values: Array) -> Piece:
    if values.max() > header.maximum:
        raise source.damaged(f"a sample is above its maxval of {header.maximum}")
    return Piece(top, 0, values.reshape(-1, header.width, header.channels))

"""JPEG XL, through libjxl. imagecodecs tells nothing before it decodes, so the start of the header is read here."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fht2sp_cli.errors import ResourceError
from fht2sp_cli.files.formats.boxes import boxes
from fht2sp_cli.files.frame import Alpha, Frame, Piece, channel_meaning
from fht2sp_cli.files.source import Source
from fht2sp_cli.resources.workspace import Array, Notify, Workspace

_LONGEST_HEADER = 4096
_WORKING_BYTES = 16  # for each sample: libjxl holds them as floats, several times
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
# A field's four forms, each as (offset, bits).
_SIDE = (1, 9), (1, 13), (1, 18), (1, 30)
_ENUM = (0, 0), (1, 0), (2, 4), (18, 6)


class _Header(NamedTuple):
    height: int
    width: int
    orientation: int = 1
    animated: bool = False
    floats: bool = False
    bits: int = 8
    alpha: Alpha = None
    grey: bool = False
    has_profile: bool = False  # as ICC


def frames(source: Source, notify: Notify) -> list[Frame]:
    header = _Fields(source).header()
    if header.bits > 16 and not (header.floats and header.bits == 32):
        raise source.unsupported(f"{header.bits}-bit samples")
    dtype = np.dtype(f"{'f' if header.floats else 'u'}{-(-header.bits // 8)}")
    shape = header.height, header.width, (1 if header.grey else 3) + bool(header.alpha)

    def decode(workspace: Workspace) -> Array:
        import imagecodecs

        frame_bytes = dtype.itemsize * math.prod(shape)
        working = frame_bytes + _WORKING_BYTES * math.prod(shape)
        workspace.require(working, f"decoding {source.name}, which cannot be read in pieces,")
        # Only decoding tells how many frames there are. Pages of this buffer that are never written cost nothing.
        room: Any = np.empty(workspace.spare - working + frame_bytes, np.uint8).data if header.animated else None
        try:
            samples = imagecodecs.jpegxl_decode(source.whole(), keeporientation=True, out=room)
        except ValueError as error:
            if "buffer is smaller" not in str(error):
                raise
            raise ResourceError(
                f"the frames of {source.name} do not fit the memory; give a larger --max-memory"
            ) from error
        return samples.reshape(-1, *shape)

    animation = decode(source.workspace or Workspace()) if header.animated else None

    def pieces(index: int, workspace: Workspace) -> Iterator[Piece]:
        yield Piece(0, 0, (decode(workspace) if animation is None else animation)[index])

    maximum = None if header.floats else 2**header.bits - 1
    meaning = channel_meaning(shape[2])[0], header.alpha, maximum, header.orientation
    return [
        Frame(header.height, header.width, dtype, partial(pieces, index), *meaning)
        for index in range(1 if animation is None else len(animation))
    ]


def has_profile(source: Source) -> bool:
    """Whether a colour profile is there. It is coded like the pixels, and imagecodecs does not give it."""
    return _Fields(source).header().has_profile


class _Fields:
    """The bits of a codestream, as ISO/IEC 18181-1 lays them out."""

    def __init__(self, source: Source) -> None:
        self._source, data = source, source.read(0, _LONGEST_HEADER)
        if not data.startswith(b"\xff"):
            parts = [box for box in boxes(source) if box.tag in (b"jxlc", b"jxlp")][:16]
            data = b"".join(box.read(source, _LONGEST_HEADER)[4 * (box.tag == b"jxlp") :] for box in parts)
        self._value, self._left = int.from_bytes(data[2:], "little"), 8 * len(data[2:])

    def _take(self, bits: int) -> int:
        if bits > self._left:
            raise self._source.cut_short()
        value, self._value, self._left = self._value % (1 << bits), self._value >> bits, self._left - bits
        return value

    def _one_of(self, *forms: tuple[int, int]) -> int:
        offset, bits = forms[self._take(2)]
        return offset + self._take(bits)

    def header(self) -> _Header:
        header = _Header(*self._size())
        self._source.check_size(header.height, header.width)
        if self._take(1):  # all as by default
            return header
        if self._take(1):
            header = header._replace(orientation=1 + self._take(3), animated=self._skip_to_depth())
        floats, bits = self._depth()
        self._take(1)  # whether 16-bit buffers will do
        extras = self._one_of((0, 0), (1, 0), (2, 4), (1, 12))
        alpha = self._alpha() if extras else None
        if extras != (1 if alpha else 0):
            raise self._source.unsupported("channels other than colour and opacity")
        self._take(1)  # whether it is coded in XYB
        has_profile, space = (0, 0) if self._take(1) else (self._take(1), self._one_of(*_ENUM))
        return header._replace(floats=floats, bits=bits, alpha=alpha, grey=space == 1, has_profile=bool(has_profile))

    def _size(self) -> tuple[int, int]:
        small = self._take(1)

        def side() -> int:
            return 8 + 8 * self._take(5) if small else self._one_of(*_SIDE)

        height, ratio = side(), self._take(3)
        return height, height * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1] if ratio else side()

    def _skip_to_depth(self) -> bool:
        """Pass the sizes of the display and the preview, and the timing. Tell whether there is an animation."""
        if self._take(1):
            self._size()
        if self._take(1):
            forms = ((16, 0), (32, 0), (1, 5), (33, 9)) if self._take(1) else ((1, 6), (65, 8), (321, 10), (1345, 12))
            self._one_of(*forms)
            if not self._take(3):
                self._one_of(*forms)
        if animated := bool(self._take(1)):
            for bits in (0, 0, 10, 30), (0, 0, 8, 10), (0, 3, 16, 32):
                self._take(bits[self._take(2)])
            self._take(1)
        return animated

    def _depth(self) -> tuple[bool, int]:
        if not self._take(1):
            return False, self._one_of((8, 0), (10, 0), (12, 0), (1, 6))
        bits = self._one_of((32, 0), (16, 0), (24, 0), (1, 6))
        self._take(4)  # of the exponent
        return True, bits

    def _alpha(self) -> Alpha:
        """The kind of opacity in an extra channel, or None if it holds something else."""
        if self._take(1):
            return "straight"
        if self._one_of(*_ENUM):
            return None
        self._depth()
        self._one_of((0, 0), (3, 0), (4, 0), (1, 3))  # its reduction
        self._take(8 * self._one_of((0, 0), (0, 4), (16, 5), (48, 10)))  # its name
        return "premultiplied" if self._take(1) else "straight"

"""What a file holds beside a page's pixels."""

import io
import struct
from collections.abc import Sequence
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from fht2sp_cli.files.formats import jpeg, jpegxl, png, webp
from fht2sp_cli.files.formats.boxes import boxes
from fht2sp_cli.files.formats.tags import BYTE, XMP, Directory, Layout, first_value, read_directory
from fht2sp_cli.files.frame import Frame
from fht2sp_cli.files.source import Source, identify

EXIF_NAME, XMP_NAME = b"Exif\0\0", b"http://ns.adobe.com/xap/1.0/\0"  # with which their JPEG segments begin
TIFF_JPEG = (6, 7)  # compression codes

_PNG_PIXELS = (b"IHDR", b"PLTE", b"IDAT", b"IEND", b"acTL", b"fcTL", b"fdAT", b"hIST", b"iDOT")
_PNG_REWRITTEN = (b"pHYs", b"iCCP", b"eXIf")
_JPEG_REWRITTEN = (b"JFIF\0", b"ICC_PROFILE\0", b"Adobe", EXIF_NAME, XMP_NAME)
_JPEG_STALE = {b"MPF\0": "further pictures", b"JFXX\0": "thumbnail", b"JP": "content credentials"}
_COMMENT = 0xFE


class JpegCoding(NamedTuple):
    tables: Sequence[Sequence[int]]  # of quantisation, for each channel in turn. The last serves all that remain
    sampling: tuple[int, int]  # the pixels, across and down, that share one sample of colour
    progressive: bool
    is_rgb: bool  # and not YCbCr


class Original(NamedTuple):
    format: str = ""
    orientation: int = 1
    exif: bytes = b""  # a block that begins like a TIFF
    xmp: bytes = b""
    parts: Sequence[tuple[bytes, bytes]] = ()  # further chunks of a PNG or segments of a JPEG: their kind and content
    tags: Directory = {}  # noqa: RUF012 (of a TIFF page; never changed)
    layout: Layout = Layout()
    coding: JpegCoding | None = None
    lost: tuple[str, ...] = ()  # the names of what a page that is encoded again cannot keep, in any format


def original_of(source: Source, frame: Frame) -> Original:
    kind = identify(source)
    original = Original(kind, frame.orientation)
    with source.decoding():
        match kind:
            case "PNG":
                return _of_png(source, original)
            case "JPEG":
                return _of_jpeg(source, original)
            case "TIFF":
                return _of_tiff(source, original, frame.directory)
            case "WEBP":
                notes = webp.notes(source)
                exif = notes.get(b"EXIF", b"").removeprefix(EXIF_NAME)
                return original._replace(exif=exif, xmp=notes.get(b"XMP ", b""))
            case "AVIF":
                from fht2sp_cli.files.formats.pillow import open_header

                info = open_header(source, kind).info
                return original._replace(exif=info.get("exif", b"").removeprefix(EXIF_NAME), xmp=info.get("xmp", b""))
            case "JPEG XL" | "JPEG 2000":
                lost = ("colour profile",) * (kind == "JPEG XL" and jpegxl.loses_profile(source))
                return _of_boxes(source, original._replace(lost=lost))
            case "DICOM" | "FITS":
                return original._replace(lost=(f"{kind} header",))
    return original


def _of_png(source: Source, original: Original) -> Original:
    chunks = [(tag, bytes(chunk[4:-4])) for tag, chunk in png.chunks(source) if tag not in _PNG_PIXELS]
    exif, xmp = png.exif_and_xmp(chunks)
    parts = [chunk for chunk in chunks if chunk[0] not in _PNG_REWRITTEN and not png.holds_exif_or_xmp(*chunk)]
    lost = ("interlacing",) * (source.read(28, 1) != b"\0")
    return original._replace(exif=exif.removeprefix(EXIF_NAME), xmp=xmp, parts=parts, lost=lost)


def _of_jpeg(source: Source, original: Original) -> Original:
    notes = [(marker, text) for marker, text in jpeg.segments(source) if marker >> 4 == 0xE or marker == _COMMENT]
    exif, xmp = (
        next((content.removeprefix(name) for _, content in notes if content.startswith(name)), b"")
        for name in (EXIF_NAME, XMP_NAME)
    )
    parts, lost = [], []
    for marker, content in notes:
        if marker == _COMMENT or not content.startswith((*_JPEG_REWRITTEN, *_JPEG_STALE)):
            parts.append((bytes([0xFF, marker]), content))
        else:
            lost += [name for start, name in _JPEG_STALE.items() if content.startswith(start)]
    coding = _jpeg_coding(source.stream())
    return original._replace(exif=exif, xmp=xmp, parts=parts, coding=coding, lost=tuple(lost))


def _jpeg_coding(stream: BinaryIO) -> JpegCoding | None:
    """None if Pillow cannot read the header, as with 12 bits, or if the JPEG is lossless."""
    from PIL.JpegImagePlugin import JpegImageFile

    with suppress(SyntaxError, OSError, LookupError, ArithmeticError):
        header = JpegImageFile(stream)
        names, across, down, numbers = map(list, zip(*header.layer, strict=True))
        while len(numbers) > 1 and numbers[-1] == numbers[-2]:
            numbers.pop()
        tables = [header.quantization[number] for number in numbers]
        sampling = (across[0] // across[1], down[0] // down[1]) if len(names) > 1 else (1, 1)
        is_rgb = len(names) == 3 and (bytes(names) == b"RGB" or header.info.get("adobe_transform") == 0)
        return JpegCoding(tables, sampling, "progressive" in header.info, is_rgb)
    return None


def _of_tiff(source: Source, original: Original, offset: int) -> Original:
    layout, unreadable = Layout.of(source.read(0, 4)), list[int]()
    tags = read_directory(source.read, offset, layout, unreadable)
    coding = None
    if first_value(tags, 259, 1) in TIFF_JPEG:
        # The tables may stand apart from the strips, as a JPEG without a picture.
        start = next(first_value(tags, tag, 0) for tag in (513, 273, 324) if tag in tags)
        tables = bytes(tags.get(347, (0, b"\xff\xd8\xff\xd9"))[1])
        coding = _jpeg_coding(io.BytesIO(tables[:-2] + source.read(start + 2, 1 << 16)))
    xmp = tags.get(XMP, (BYTE, b""))[1]
    lost = tuple(f"damaged tag {tag}" for tag in unreadable)
    return original._replace(
        xmp=xmp if isinstance(xmp, bytes) else b"", tags=tags, layout=layout, coding=coding, lost=lost
    )


def _of_boxes(source: Source, original: Original) -> Original:
    """A bare codestream has no boxes."""
    for box in boxes(source) if source.read(0, 1) == b"\0" else ():
        if box.tag == b"Exif":
            with suppress(struct.error):
                content = box.read(source)
                original = original._replace(exif=content[4 + struct.unpack_from(">I", content)[0] :])
        elif box.tag in (b"xml ", b"uuid") and b"adobe:ns:meta" in (content := box.read(source)):
            original = original._replace(xmp=content[16 * (box.tag == b"uuid") :])
        elif box.tag in (b"brob", b"xml ", b"uuid"):
            original = original._replace(lost=(*original.lost, "further metadata"))
    return original

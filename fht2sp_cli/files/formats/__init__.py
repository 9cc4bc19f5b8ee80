"""A file for each format, and how to tell the formats apart by their first bytes.

Each has `frames(source, notify)`, which lists a file's pictures from its headers, and an `Encoder` if we write it.
They and their libraries are imported only when a file needs them, as some load slowly.
"""

import importlib
import re
from types import ModuleType

FORMAT_NAMES = "PNG, JPEG, TIFF, BMP, GIF, WebP, PNM or NPY"

_READERS = {"PNG": "png", "JPEG": "jpeg", "TIFF": "tiff", "PNM": "pnm", "NPY": "npy", "ZIP": "npz", "WEBP": "webp"}
_READERS |= dict.fromkeys(("BMP", "GIF"), "pillow")
_WRITERS = {".tif": "tiff", ".tiff": "tiff", ".npy": "npy", ".npz": "npz"}
_WRITERS |= dict.fromkeys((".png", ".jpg", ".jpeg"), "picture")

_MAGIC = {
    b"\x89PNG\r\n\x1a\n": "PNG",
    b"\xff\xd8\xff": "JPEG",
    b"II*\0": "TIFF",
    b"MM\0*": "TIFF",
    b"II+\0": "TIFF",
    b"MM\0+": "TIFF",
    b"GIF87a": "GIF",
    b"GIF89a": "GIF",
    b"\x93NUMPY": "NPY",
    b"PK\x03\x04": "ZIP",
}
_PATTERNS = {rb"RIFF....WEBP": "WEBP", rb"BM.{12}.\0\0\0": "BMP", rb"P[1-7][\s#]": "PNM"}
_PARTIAL = rb"RI?F?|RIFF.{0,7}|B|BM.{0,15}|P[1-7]"
_OTHERS = {
    rb"%PDF": "a PDF document, not an image",
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded",
    rb"\x1f\x8b|BZh|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, and must be unpacked first",
    rb"....ftyp": "a HEIC, AVIF or video file, which cannot be read",
    rb"\0\0\0\x0c(jP  |JXL )|\xff\x0a|\xff\x4f\xff\x51": "a JPEG 2000 or JPEG XL file, which cannot be read",
    rb"\x89HDF": "an HDF5 file, which cannot be read",
    rb"version https://git-lfs": "a Git LFS pointer, not the image itself",
    rb"\s*<[!?a-zA-Z]": "a web page, SVG or XML, not an image of pixels",
}


def reader(kind: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{_READERS[kind]}")


def writer(suffix: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{_WRITERS[suffix]}")


def image_format(head: bytes) -> str | None:
    for magic, kind in _MAGIC.items():
        if head.startswith(magic):
            return kind
    return next((kind for pattern, kind in _PATTERNS.items() if re.match(pattern, head, re.DOTALL)), None)


def is_partial(content: bytes) -> bool:
    """Whether a file ends inside a signature."""
    return any(magic.startswith(content) for magic in _MAGIC) or bool(re.fullmatch(_PARTIAL, content, re.DOTALL))


def what_else(head: bytes) -> str:
    """What a file of no readable format seems to be."""
    known = (what for pattern, what in _OTHERS.items() if re.match(pattern, head, re.DOTALL))
    return next(known, "not an image of a known format")

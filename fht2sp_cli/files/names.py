"""File names: their endings, and how they and other text from users are shown in messages and tables."""

import os
import unicodedata
from contextlib import suppress

STANDARD_STREAM = "-"

# In lower case. They only select files from a folder: a format is always told by content.
PACKED_SUFFIXES = tuple(name + end for name in (".fits", ".fit", ".fts") for end in (".gz", ".bz2", ".xz"))
NEWER_SUFFIXES = (  # which release 0.1.0 passed over
    *(".jp2", ".j2k", ".j2c", ".jpc", ".jpf", ".jpx", ".jxl", ".avif", ".avifs"),
    *(".fits", ".fit", ".fts", ".fz", ".dcm", ".dicom", ".ima", ".npz"),
    *PACKED_SUFFIXES,
)
IMAGE_SUFFIXES = (
    *(".png", ".apng", ".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".tif", ".tiff", ".btf"),
    *(".bmp", ".gif", ".webp", ".pbm", ".pgm", ".ppm", ".pnm", ".pam", ".npy", *NEWER_SUFFIXES),
)
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
GUEST_SUFFIXES = (".pdf", *HDF5_SUFFIXES)  # which only some commands take
EXACT_SUFFIXES = (".tif", ".tiff", ".npy", ".npz")
OUTPUT_SUFFIXES = (*EXACT_SUFFIXES, ".png", ".jpg", ".jpeg")
PLOT_SUFFIXES = (".png", ".svg", ".pdf")
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")  # for overlays, which are in colour
PAGE_SUFFIXES = (*PICTURE_SUFFIXES, ".pdf")  # for straightened pages

_UNSAFE_CATEGORIES = {"Cc", "Cs", "Zl", "Zp"}  # controls, lone surrogates, line and paragraph breaks
_DIRECTION_CONTROLS = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str) -> str:
    """`text` on one line, with escapes for control characters and for a file name's undecodable bytes."""
    return text if text.isprintable() else "".join(map(_escape, text))


def _escape(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # how Python holds a byte that it could not decode
        return f"\\x{ord(character) - 0xDC00:02x}"
    if unicodedata.category(character) in _UNSAFE_CATEGORIES or character in _DIRECTION_CONTROLS:
        return character.encode("unicode_escape").decode()
    return character


def input_name(path: str) -> str:
    return "standard input" if path == STANDARD_STREAM else printable(path) or "''"


def output_name(path: str) -> str:
    return "standard output" if path == STANDARD_STREAM else printable(path) or "''"


def suffix_of(path: str) -> str:
    """The last extension of a file's name, with its dot, or "" if it has none."""
    name = os.path.basename(path)
    if name[1:].lower().endswith(PACKED_SUFFIXES):  # of which both parts count
        return name[name.rindex(".", 0, name.rindex(".")) :]
    return name[name.rindex(".") :] if "." in name[1:] and not name.endswith(".") else ""


def is_folder(name: str) -> bool:
    return name != STANDARD_STREAM and os.path.isdir(name)


def identity_of(path: str | int) -> tuple[int, int] | None:
    """What is the same under all names of a file or folder, or None if there is none."""
    with suppress(OSError, ValueError):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return None


def reason(error: BaseException) -> str:
    """The cause that a library or the system gave, in a few words."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return printable(text.strip().partition("\n")[0][:160])

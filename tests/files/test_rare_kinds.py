"""Sound files of rare kinds: each gives its right values, or is refused as a kind and not as damaged."""

import bz2
import gzip
import io
import json
import lzma
import struct
import subprocess
import sys
import zlib
from contextlib import suppress
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from file_fixtures import dicom_bytes, faded, fits_bytes, luma, noise, npz_bytes, pillow_bytes, read_pages, tiff_bytes
from PIL import ImageCms

from fht2sp_cli.errors import FileError

SHAPE = (24, 40)
GREY = noise(SHAPE, "u2")
RAMP = (np.add.outer(np.arange(24) * 2, np.arange(40) * 4)[..., None] + [2, 10, 30]).astype("u1")
JPEG = "1.2.840.10008.1.2.4."


@pytest.fixture
def read(tmp_path):
    def pages(data, notices=None):
        (tmp_path / "file").write_bytes(data)
        return read_pages(tmp_path / "file", notices)

    return pages


def assert_near(pages, expected, levels):
    (page,) = pages
    assert np.abs(page.astype(int) - expected).max() <= levels


def lossy_jxl_with_profile(rgb):
    """The header of a recompressed JPEG, which has a profile, marked as XYB and put before a lossy frame."""
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    recompressed = imagecodecs.jpegxl_encode_jpeg(pillow_bytes(rgb, "JPEG", icc_profile=profile))
    parts = recompressed.split(b"jxlp")[1:] or [b"....." + recompressed.split(b"jxlc")[1]]
    head, lossy = bytearray(parts[0][parts[0].index(b"\xff\x0a") :]), imagecodecs.jpegxl_encode(rgb, distance=0.3)
    head[4] |= 1 << 6  # after 16 bits of signature, 14 of size, and 8 of depth and channels
    for end, start in np.ndindex(len(head) + 1, 10):
        with suppress(RuntimeError, ValueError):
            if imagecodecs.jpegxl_decode(data := bytes(head[:end]) + lossy[start:]).mean() < 0.7 * rgb.mean():
                return data
    raise AssertionError("no place was found to join the two")


@pytest.mark.parametrize("boxed", [False, True])
def test_lossy_jpeg_xl_with_a_profile_is_not_left_in_linear_light(read, boxed):
    data, notices = lossy_jxl_with_profile(RAMP), []
    if boxed:
        parts = (b"jxlp" + struct.pack(">I", index) + part for index, part in [(0, data[:3]), (1 + 2**31, data[3:])])
        boxes = [b"JXL \r\n\x87\n", b"ftypjxl \0\0\0\0jxl ", *parts]
        data = b"".join(struct.pack(">I", 4 + len(box)) + box for box in boxes)
    assert_near(read(data, notices), luma(RAMP), 3)
    assert "sRGB" in notices[0]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_an_animation_asks_for_memory_in_proportion_to_its_frames(tmp_path):
    (tmp_path / "a.jxl").write_bytes(imagecodecs.jpegxl_encode(noise((5, *SHAPE, 1)), lossless=True))
    command = f"ulimit -v 4000000; {sys.executable} -m fht2sp_cli transform a.jxl b.npy --max-memory 64G --threads 1"
    subprocess.run(["sh", "-c", command], cwd=tmp_path, check=True)
    assert np.load(tmp_path / "b.npy").shape == (5, *SHAPE)


@pytest.mark.parametrize(
    ("syntax", "encode", "levels"),
    [
        *(
            (each, lambda a: imagecodecs.jpeg8_encode(a, 100, colorspace="RGB", outcolorspace="RGB"), 3)
            for each in ("50", "51")
        ),
        ("70", lambda a: imagecodecs.jpeg8_encode(a, lossless=True, colorspace="RGB", outcolorspace="RGB"), 0),
        ("80", imagecodecs.jpegls_encode, 0),
        ("90", lambda a: imagecodecs.jpeg2k_encode(a, reversible=True, codecformat="j2k", mct=False), 0),
        ("110", lambda a: imagecodecs.jpegxl_encode(a, lossless=True), 0),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("kind", ["RGB", "YBR_FULL"])
def test_dicom_colours_are_as_declared_in_any_coding(read, syntax, encode, levels, kind):
    pydicom = pytest.importorskip("pydicom")
    stored = pydicom.pixels.convert_color_space(RAMP, "RGB", kind)
    stream = bytes(encode(np.ascontiguousarray(stored)))
    if (start := stream.find(b"\xff\xee\0\x0eAdobe")) >= 0:  # scanners write no marker, and number the components
        stream = stream[:start] + stream[start + 16 :]
        stream = stream.replace(b"R\x11\0G\x11\0B", b"\1\x11\0\2\x11\0\3").replace(b"\3R\0G\0B", b"\3\1\0\2\0\3")
    data = dicom_bytes(stored, kind, (JPEG + "80", stream))
    data = with_syntax(data, JPEG + syntax)
    assert_near(read(data), luma(RAMP), levels + (kind != "RGB"))


def with_syntax(data, syntax):
    """pydicom writes only the transfer syntaxes that it knows."""
    start, uid = data.index(b"\2\0\x10\0UI"), syntax.encode() + b"\0" * (len(syntax) % 2)
    old = int.from_bytes(data[start + 6 : start + 8], "little")
    group = struct.pack("<I", int.from_bytes(data[140:144], "little") + len(uid) - old)
    return data[:140] + group + data[144 : start + 6] + struct.pack("<H", len(uid)) + uid + data[start + 8 + old :]


@pytest.mark.parametrize("syntax", [JPEG + "102", JPEG + "999", "1.3.46.670589.33.1.4.1"])
def test_dicom_in_an_unknown_coding_is_not_called_damaged(read, syntax):
    with pytest.raises(FileError, match="does not read"):
        read(with_syntax(dicom_bytes(GREY, coded=(JPEG + "80", bytes(40))), syntax))


@pytest.mark.parametrize("bits", [8, 16])
def test_monochrome1_is_reversed_after_its_table(check, bits):
    item, stored = pytest.importorskip("pydicom").Dataset(), noise(SHAPE)
    table = (np.sqrt(np.arange(256) / 255) * (2**bits - 1)).astype("u2")
    item.add_new("LUTDescriptor", "US", [256, 0, bits]), item.add_new("LUTData", "US", table.tolist())
    check(dicom_bytes(stored, "MONOCHROME1", ModalityLUTSequence=[item]), 2**bits - 1 - table[stored])


@pytest.mark.parametrize("codec", ["jp2", "j2k"])
def test_further_bands_of_jpeg_2000_are_as_in_tiff(check, codec):
    def encoded(samples, space):
        data = imagecodecs.jpeg2k_encode(samples, reversible=True, codecformat=codec, colorspace=space, planar=False)
        return data.replace(b"cdef", b"free", 1)  # by that box, newer encoders call the last band opacity

    bands = noise((*SHAPE, 5))
    assert "passed over" in check(encoded(bands[..., :4].copy(), "SRGB"), luma(bands))[0]
    for count in (2, 5):
        check(encoded(bands[..., :count].copy(), "GRAY"), *bands.transpose(2, 0, 1)[:count])


def test_declared_opacity_in_jpeg_2000_counts(check):
    rgba = noise((*SHAPE, 4))
    check(pillow_bytes(rgba, "JPEG2000"), faded(luma(rgba), rgba[..., 3]))
    check(pillow_bytes(rgba[..., 2:].copy(), "JPEG2000"), faded(rgba[..., 2], rgba[..., 3]))


def test_a_jpeg_2000_marker_without_content(check):
    data = bytes(imagecodecs.jpeg2k_encode(GREY, reversible=True, codecformat="j2k"))
    check(data.replace(b"\xff\x90\0\x0a", b"\xff\x30\xff\x90\0\x0a", 1), GREY)


@pytest.mark.parametrize("record", ["notes", '{"format": "raw"}', 7, np.arange(3)], ids=str)
def test_another_programs_record_is_just_an_array(check, cli, record):
    check(npz_bytes(image=RAMP, record=record), luma(RAMP))
    Path("views.npz").write_bytes(npz_bytes(views=GREY, record=record))
    cli("reconstruct", "views.npz", "out.npy")


def test_a_black_strip_of_ycbcr_is_sound_and_a_lost_one_is_not(read):
    def file(*strips):
        rows = np.zeros((4 * len(strips), 4, 3), "u1")
        data = tiff_bytes(
            iter(strips),
            shape=rows.shape,
            dtype="u1",
            photometric="ycbcr",
            compression="zlib",
            rowsperstrip=4,
            subsampling=(1, 1),
        )
        with tifffile.TiffFile(buffer := io.BytesIO(data), mode="r+b") as tiff:
            tiff.pages[0].tags["YCbCrSubSampling"].overwrite((2, 2))
        return buffer.getvalue()

    black, grey = (zlib.compress(bytes([y, y, y, y, 128, 128] * 4)) for y in (0, 90))
    assert read(file(black, grey))[0][:, 0].tolist() == [0] * 4 + [90] * 4
    with pytest.raises(FileError, match="damaged"):
        read(file(b"no deflate", grey))


def test_fits_without_its_last_padding_or_with_special_records(check, read):
    fits = pytest.importorskip("astropy.io.fits")
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(GREY)]).writeto(buffer := io.BytesIO())
    table = fits.open(io.BytesIO(buffer.getvalue()), disable_image_compression=True)[1]
    unpadded = buffer.getvalue()[: table.fileinfo()["datLoc"] + table.size]
    check(unpadded, GREY)
    with pytest.raises(FileError, match="cut short"):
        read(unpadded[:-1])
    for data in fits_bytes(GREY), buffer.getvalue():
        assert not check(data + b"a special record".ljust(2880), GREY) + check(data + bytes(5760), GREY)
        assert "passed over" in check(data + b"junk" * 1440, GREY)[0]


@pytest.mark.parametrize(("packer", "suffix"), [(gzip, ".gz"), (bz2, ".bz2"), (lzma, ".xz")])
def test_packed_fits_is_read_and_taken_from_a_folder(check, read, cli, packer, suffix):
    check(data := packer.compress(fits_bytes(GREY)), GREY)
    with pytest.raises(FileError, match="cut short"):
        read(data[:-20])
    Path("in").mkdir()
    for name in "a", "b":
        Path(f"in/{name}.FITS{suffix}").write_bytes(data)
    np.savez("in/b.npz", GREY)  # which a batch took before, and so keeps its output
    rows = json.loads(cli("batch", "in", "--out-dir", "out", "--report", "-").stdout)
    assert [(row["input"], row["output"]) for row in rows] == [
        (f"in/a.FITS{suffix}", "out/a.tiff"),
        ("in/b.npz", "out/b.tiff"),
    ]


@pytest.mark.parametrize("width", [640, 896, 2815, 19778])
def test_mrc_is_named_whatever_its_width_looks_like(read, width):
    with pytest.raises(FileError, match="an MRC file, which fht2sp does not read"):
        read(struct.pack("<4i", width, 2, 1, 2).ljust(208, b"\0") + b"MAP DD".ljust(2000, b"\0"))

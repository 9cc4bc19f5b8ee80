"""Kinds of file on which some library goes wrong, or which a sound writer makes and a strict reader would blame."""

import logging
import struct
import zlib

import numpy as np
import pytest
from file_fixtures import exif_bytes, luma, noise, pillow_bytes, png_bytes, read_pages, tiff_bytes
from PIL import Image

from fht2sp_cli.errors import FileError

GREY = noise((8, 16))


def raw_tiff(shape, strips, tags):
    """A TIFF of these strips. `tags` maps codes to one short, or to (type, value). The first strip is at byte 8."""
    data = b"".join(strips) + bytes(sum(map(len, strips)) % 2)
    lengths = [len(strip) for strip in strips]
    offsets = 8 + np.cumsum([0, *lengths[:-1]])
    entries = {256: shape[1], 257: shape[0], 258: 8, 262: 1, 277: 1, 278: shape[0], **tags}
    fields = {code: (*(v if isinstance(v, tuple) else (3, v)), 1) for code, v in entries.items()}
    for code, values in (273, offsets), (279, lengths):
        fields[code] = 4, int(values[0]) if len(strips) == 1 else 8 + len(data), len(strips)
        data += np.array(values, "<u4").tobytes()
    directory = [struct.pack("<HHII", code, kind, n, value) for code, (kind, value, n) in sorted(fields.items())]
    return (
        struct.pack("<2sHI", b"II", 42, 8 + len(data))
        + data
        + struct.pack("<H", len(fields))
        + b"".join(directory)
        + bytes(4)
    )


def bits(text):
    return np.packbits([int(bit) for bit in text if bit != " "]).tobytes()


def bmp(width, height, depth, compression, table, pixels):
    start = 54 + len(table)
    head = struct.pack("<2sI4xI", b"BM", start + len(pixels), start)
    colours = len(table) // 4 if depth < 16 else 0
    return (
        head
        + struct.pack("<IiiHHII8xI4x", 40, width, height, 1, depth, compression, len(pixels), colours)
        + table
        + pixels
    )


def refusal(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(FileError) as caught:
        read_pages(tmp_path / "file")
    return str(caught.value).replace(str(tmp_path), "")


HORIZONTAL, SAME = "001", "1"  # modes of Group 4; then some runs, by their length
WHITE = {0: "00110101", 2: "0111", 4: "1011", 6: "1110"}
BLACK = {0: "0000110111", 2: "11", 4: "011", 6: "0010"}


@pytest.mark.parametrize("runs", [(2, 0, 2, 6, 6, 0), (4, 2, 0, 4, 6, 0), (0, 4, 0, 6, 6, 0)])
def test_fax_runs_of_length_zero(check, runs):
    row = np.repeat([1, 0] * 3, runs)
    code = "".join(HORIZONTAL + WHITE[white] + BLACK[black] for white, black in zip(runs[::2], runs[1::2], strict=True))
    second = (HORIZONTAL + WHITE[4] + BLACK[4]) * 2
    data = bits(code + second + "000000000001" * 2)
    check(raw_tiff((2, 16), [data], {258: 1, 259: 4, 262: 0}), [row, np.repeat([1, 0] * 2, 4)])


def test_fax_rows_that_lean_on_a_run_of_length_zero(check):
    first = HORIZONTAL + WHITE[0] + BLACK[4] + HORIZONTAL + WHITE[6] + BLACK[6]
    data = bits(first + SAME * 4 * 3 + "000000000001" * 2)
    check(raw_tiff((4, 16), [data], {258: 1, 259: 4, 262: 0}), [np.repeat([0, 1, 0], [4, 6, 6])] * 4)


def test_fax_data_that_stop_early_are_refused(tmp_path):
    data = bits((HORIZONTAL + WHITE[4] + BLACK[4]) * 2)
    assert "damaged" in refusal(tmp_path, raw_tiff((40, 16), [data], {258: 1, 259: 4, 262: 0}))


@pytest.mark.parametrize("truncate", [False, True])
@pytest.mark.parametrize("kept", [0.2, 0.5, 0.8])
def test_a_cut_stack_is_refused_though_logging_is_off(tmp_path, truncate, kept):
    data = tiff_bytes(noise((10, 40, 40)), imagej=True, truncate=truncate, metadata={"axes": "ZYX"})
    logging.disable()
    try:
        assert "cut short" in refusal(tmp_path, data[: int(len(data) * kept)])
    finally:
        logging.disable(logging.NOTSET)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_an_inverting_table_of_imagej_is_only_for_display(check, dtype):
    image = noise((8, 16), dtype)
    check(tiff_bytes(image, photometric="miniswhite", description="ImageJ=1.54f\n", metadata=None), image)


def test_a_last_strip_that_is_padded_to_full_height(check):
    strips = [zlib.compress(np.resize(GREY[top:], (5, 16)).tobytes()) for top in (0, 5)]
    check(raw_tiff(GREY.shape, strips, {259: 8, 278: 5}), GREY)


@pytest.mark.parametrize("colour", [False, True])
def test_jpeg_in_tiff_of_the_old_style(tmp_path, colour):
    ramp = np.add.outer(np.arange(32), np.arange(48)).astype("u1") * 3
    image = np.dstack([ramp, ramp[::-1], ramp // 2]) if colour else ramp
    jpeg = pillow_bytes(image, "JPEG", quality=98)
    tags = {259: 6, 262: 6 if colour else 1, 277: 3 if colour else 1, 512: 1, 513: (4, 8), 514: (4, len(jpeg))}
    (tmp_path / "file").write_bytes(raw_tiff(ramp.shape, [jpeg], tags))
    (page,) = read_pages(tmp_path / "file")
    assert np.abs(page.astype(int) - (luma(image) if colour else image)).max() <= 2


def test_a_bmp_with_a_literal_run_of_odd_length(check):
    table = b"".join(bytes([17 * level] * 3 + [0]) for level in range(16))
    rows = bytes([0, 5, 0x12, 0x34, 0x50, 0, 3, 0x9A, 0, 0, 8, 0xF0, 0, 1])
    check(bmp(8, 2, 4, 2, table, rows), 17 * np.array([[15, 0] * 4, [1, 2, 3, 4, 5, 9, 10, 9]]))


@pytest.mark.parametrize(
    "data",
    [
        bmp(2, 1, 16, 3, struct.pack("<3I", 0xF00, 0xF0, 0xF), bytes(4)),
        raw_tiff((1, 2), [bytes(2)], {259: 34661}),
        tiff_bytes(noise((4, 5, 3)), photometric="cielab"),
    ],
    ids=["bit-fields", "jbig", "lab"],
)
def test_a_sound_file_of_a_rare_kind_is_not_blamed(tmp_path, data):
    message = refusal(tmp_path, data)
    assert "does not read" in message and "damaged" not in message


@pytest.mark.parametrize("kind", [1, 3, 4], ids=["byte", "short", "long"])
def test_an_orientation_of_any_type(check, kind):
    check(raw_tiff(GREY.shape, [GREY.tobytes()], {259: 1, 274: (kind, 6)}), np.rot90(GREY, -1))


def test_an_orientation_in_text_or_xmp(check):
    exif = exif_bytes(6)
    profile = f"\nexif\n{len(exif):8}\n{exif.hex()}\n".encode()
    xmp = b'<rdf:Description tiff:Orientation="6"/>'
    for data in (
        png_bytes(GREY, 8, 0, tEXt=b"Raw profile type exif\0" + profile),
        png_bytes(GREY, 8, 0, zTXt=b"Raw profile type exif\0\0" + zlib.compress(profile)),
        png_bytes(GREY, 8, 0, iTXt=b"XML:com.adobe.xmp" + bytes(5) + xmp),
        pillow_bytes(Image.fromarray(GREY), "WEBP", lossless=True, xmp=xmp),
    ):
        check(data, np.rot90(GREY, -1))

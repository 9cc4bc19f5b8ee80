"""Pages drawn at known angles, and the time and memory of `skew` and `deskew`: `python -m benchmarks.pages`."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.measure import milliseconds, print_table, race, watch
from fht2sp_cli import find_skew
from tests.drawings.pages import page


def a4(dpi):
    sheet = page(np.random.default_rng(dpi), 2, (round(8.27 * dpi), round(11.69 * dpi)), dpi // 7)
    return sheet.rotate(2.3, Image.BICUBIC, fillcolor=240)


def rows(folder):
    for dpi in (300, 600):
        grey = a4(dpi)
        for kind, sheet in {
            "bilevel": grey.point(lambda v: 255 * (v > 128)).convert("1"),
            "grey": grey,
            "colour": grey.convert("RGB"),
        }.items():
            sheet.save(
                source := folder / "in.tiff", compression="group4" if kind == "bilevel" else "tiff_adobe_deflate"
            )
            (timing,) = race([partial(find_skew, np.asarray(sheet), threads=1)], seconds=1)
            usages = watch("skew", source, "--output", folder / "out.csv"), watch("deskew", source, folder / "out.tiff")
            yield (
                f"{dpi} dpi, {kind}",
                milliseconds(timing),
                *(f"{each.seconds:.2f} s, {each.anonymous:.0f} MiB" for each in usages),
            )


def folder_rows(folder):
    (folder / "in").mkdir()
    a4(300).point(lambda v: 255 * (v > 128)).convert("1").save(folder / "in.tiff", compression="group4")
    for index in range(100):
        shutil.copy(folder / "in.tiff", folder / f"in/{index}.tiff")
    yield "skew", f"{100 / watch('skew', folder / 'in', '--output', folder / 'out.csv').seconds:.1f}"
    yield "deskew", f"{100 / watch('deskew', folder / 'in', '--out-dir', folder / 'out').seconds:.1f}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table("A4", ["Page", "`find_skew`, one thread, ms", "`skew`", "`deskew`"], rows(Path(scratch)))
        print_table(
            "100 bilevel pages at 300 dpi, all cores", ["Command", "Pages a second"], folder_rows(Path(scratch))
        )

"""Pages drawn at known angles, and the time and memory of `skew` and `deskew`: `python -m benchmarks.pages`."""

import io
import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.measure import milliseconds, print_table, race, run_sections, watch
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


def pdf_rows(folder):
    """Each page has an image of its own, in grey JPEG."""
    import pikepdf

    a4(300).save(data := io.BytesIO(), "PDF", resolution=300)
    for count in (20, 200):
        with pikepdf.new() as pdf:
            originals = [pikepdf.open(io.BytesIO(data.getvalue())) for _ in range(count)]
            pdf.pages.extend(each.pages[0] for each in originals)
            pdf.save(source := folder / "in.pdf")
        usage = watch("deskew", source, target := folder / "out.pdf")
        growth = target.stat().st_size / source.stat().st_size - 1
        yield count, f"{usage.seconds / count:.3f}", f"{usage.anonymous:.0f}", f"{growth:.3%}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        tables = {
            "a4": ("A4", ["Page", "`find_skew`, one thread, ms", "`skew`", "`deskew`"], rows),
            "folder": ("100 bilevel pages at 300 dpi, all cores", ["Command", "Pages a second"], folder_rows),
            "pdf": ("`deskew` on a PDF of A4 scans at 300 dpi", ["Pages", "Seconds a page", "MiB", "Growth"], pdf_rows),
        }
        run_sections(
            {
                name: partial(print_table, title, header, measure(Path(scratch)))
                for name, (title, header, measure) in tables.items()
            }
        )

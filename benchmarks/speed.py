"""Our speed beside the peers' and beside our own: `python -m benchmarks.speed [SECTION]...`."""

import shlex
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import adrtlib
import imageio.v3 as iio
import numpy as np

from benchmarks import limit, peers, tradeoff
from benchmarks.measure import FHT2SP, Timing, milliseconds, print_table, race, random_image, run_sections
from fht2sp_cli import backproject, transform
from fht2sp_cli.engine import cache

ALL = {"quadrant": "all", "wrap": False}
FOUR_CALLS = """
import timeit, numpy
from fht2sp_cli import transform
image = numpy.random.default_rng(0).integers(0, 256, (4096, 4096), numpy.uint8)
print(*timeit.repeat(lambda: transform(image), number=1, repeat=4))
"""
IMPORTS = "import numpy, click, imageio.v3, tifffile, PIL.Image"


def against(name, image, peer, target, **options):
    ours = [partial(transform, image, threads=threads, **options) for threads in (None, 1)]
    many, one, theirs = race([*ours, peer], least=3 if image.size > 1e7 and "Expand" in name else 7)
    gains = theirs.seconds / many.seconds, theirs.seconds / one.seconds
    verdict = f"{target:g}×, {'met' if gains[0] >= target else '**missed**'}" if target else ""
    size = f"{image.shape[1]}×{image.shape[0]}"
    times = *map(milliseconds, (many, one, theirs)), f"{theirs.cores:.1f}"
    return name, size, *times, f"**{gains[0]:.2f}×**", f"{gains[1]:.2f}×", verdict


def peer_rows():
    for n, target in [(1024, 15), (2048, 8), (4096, 40)]:
        image, published = random_image(n), peers.Published(n)
        assert n > 2048 or np.array_equal(published(image), transform(image))
        yield against("Expand, then adrtlib", image, partial(published, image), target)
    for shape in [(1024, 1024), (3000, 3000), (4096, 4096), (1080, 1920)]:
        image = random_image(*shape)
        yield against("OpenCV", image, partial(peers.opencv, image), 1.2, **ALL)
    for n in (1024, 2048):
        image = random_image(n).astype(np.float32)
        yield against("adrt", image, partial(peers.adrt_all, image), 1, **ALL)
    for n in (1024, 3000, 4096):
        image = random_image(n)
        yield against("adrtlib", image, partial(peers.adrtlib_fht2dt, image), 1.5, algorithm="fht2dt")
        in_place = partial(adrtlib.idt_recursive, np.zeros((n, n), np.int32), -1)
        yield against("adrtlib, sums alone", image, in_place, 1.5, algorithm="fht2dt")


def ratio(name, first, second, target, at_most=True, **racing):
    return ratio_row(name, race([first, second], **{"least": 15, **racing}), target, at_most)


def ratio_row(name, timings, target, at_most=True):
    value = timings[0].seconds / timings[1].seconds
    met = value <= target if at_most else value >= target
    verdict = f"{'≤' if at_most else '≥'} {target:g}, {'met' if met else '**missed**'}"
    return name, *map(milliseconds, timings), f"**{value:.2f}**", verdict


def first_call_in_new_processes(count=15):
    """A new process also pays for imports, and for every page of memory that it touches for the first time."""
    runs = [subprocess.check_output([sys.executable, "-c", FOUR_CALLS]).split() for _ in range(count)]
    seconds = np.array(runs, float)
    return [Timing(np.median(part), 0) for part in (seconds[:, 0], seconds[:, 1:])]


def own_rows():
    image, large = random_image(2048), random_image(4096)
    for threads, cores in [(None, "all cores"), (1, "one core")]:
        call = partial(transform, threads=threads)
        for dtype in ("uint16", "float32"):
            wider = partial(call, image.astype(dtype) * 257)
            yield ratio(f"{dtype} / uint8, 2048², {cores}", wider, partial(call, image), 2.5)
        later = partial(call, large)
        yield ratio(f"Planning anew / cached, 4096², {cores}", lambda f=later: (cache.trim(0), f()), later, 1.5)
    yield ratio_row("A new process's first call / later ones, 4096², all cores", first_call_in_new_processes(), 1.5)
    for dtype in ("uint8", "int16", "float32"):
        cells = image.astype(dtype)
        yield ratio(
            f"Transpose / forward, {dtype}, 2048²",
            partial(backproject, cells, cells.shape),
            partial(transform, cells),
            2,
        )
    one, two = (partial(transform, image, threads=threads) for threads in (1, 2))
    yield ratio("One thread / two, 2048²", one, two, 1.7, at_most=False)

    run = partial(subprocess.run, check=True)
    with tempfile.TemporaryDirectory() as folder:
        iio.imwrite(Path(folder, "in.png"), random_image(1024))
        command = partial(run, [FHT2SP, "transform", "in.png", "out.tiff", "--quiet"], cwd=folder)
        yield ratio("Whole command, 1024² / imports", command, partial(run, [sys.executable, "-c", IMPORTS]), 1.5)


def batch_rows():
    with tempfile.TemporaryDirectory() as folder:
        for index, image in enumerate(np.split(random_image(200 * 512, 512), 200)):
            iio.imwrite(Path(folder, f"{index}.png"), image)
        shell = partial(subprocess.run, shell=True, check=True, cwd=folder)
        loop = f'for file in *.png; do {shlex.quote(FHT2SP)} transform "$file" "loop/$file.tiff" -q; done'
        batch = f"{shlex.quote(FHT2SP)} batch . --out-dir batch -q"
        Path(folder, "loop").mkdir()
        contenders = partial(shell, loop), partial(shell, batch)
        yield ratio("Shell loop / batch, 200 of 512²", *contenders, 10, at_most=False, least=3)


if __name__ == "__main__":
    versus = (
        "Peer",
        "Size",
        "Ours, all cores",
        "Ours, one core",
        "Peer",
        "Peer's cores",
        "Gain",
        "On one core",
        "Target",
    )
    ratios = "A / B", "A", "B", "Ratio", "Target"
    run_sections(
        {
            "peers": lambda: print_table("Against the peers (ms)", versus, peer_rows()),
            "own": lambda: print_table("Against ourselves (ms)", ratios, own_rows()),
            "batch": lambda: print_table("Batches (ms)", ratios, batch_rows()),
            "limit": limit.report,
            "plot": tradeoff.report,
        }
    )

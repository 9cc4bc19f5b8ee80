"""`sinogram`, `reconstruct` and `invert` beside their peers, one thread each: `python -m benchmarks.tomography`."""

import tempfile
import time
from pathlib import Path

import adrt
import astra
import numpy as np
from skimage import color, data, transform

from benchmarks.measure import milliseconds, print_table, race, run_sections, watch
from fht2sp_cli import clear_plan_cache, invert, reconstruct, sinogram
from fht2sp_cli import transform as hough_transform
from tests.drawings.slices import DISC, error, even, picture, projections


def contest(*contenders, least=3):
    """Each contender's result and timing."""
    results = {}
    timings = race([lambda each=each: results.update({each: each()}) for each in contenders], seconds=0, least=least)
    return [(results[each], timing) for each, timing in zip(contenders, timings, strict=True)]


def forward():
    def row(name, image):
        (ours, fast), (theirs, slow) = contest(
            lambda: sinogram(image, threads=1), lambda: transform.radon(image, circle=False, preserve_range=True)
        )
        times = milliseconds(fast), milliseconds(slow), f"{slow.seconds / fast.seconds:.0f}×"
        return name, f"{image.shape[1]}×{image.shape[0]}", f"{error(ours, theirs):.2%}", *times

    images = {"Phantom": data.shepp_logan_phantom(), "`rocket`": color.rgb2gray(data.rocket())}
    header = ["Image", "Size", "Difference", "`sinogram`, ms", "`radon`, ms", "Faster by"]
    print_table("Sinograms at 180 angles", header, (row(*entry) for entry in images.items()))


def astra_back_projection(values, theta):
    """Without the filter, which would only add to its time."""
    rays = astra.create_proj_geom("parallel", 1.0, len(values), np.radians(theta))
    projector = astra.create_projector("linear", rays, astra.create_vol_geom(len(values), len(values)))
    handle, _ = astra.create_backprojection(values.T.copy(), projector)
    astra.data2d.delete(handle)
    astra.projector.delete(projector)


def slices():
    def row(n, name, peer):
        theta, truth = even(n * 3 // 2), picture(n)
        values = projections(n, theta)
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "in.npy"), values.astype(np.float32))
            usage = watch("reconstruct", Path(folder, "in.npy"), Path(folder, "out.tiff"), "--threads", 1)
        (ours, fast), (_, first), *others = contest(
            lambda: reconstruct(values, theta, threads=1),
            lambda: (clear_plan_cache(), reconstruct(values, theta, threads=1)),
            *([lambda: peer(values, theta)] if peer else []),
            least=3 if n < 1024 else 2,
        )
        cells = [f"{n}²", f"{error(ours, truth):.2%}", milliseconds(fast), milliseconds(first), f"{usage.resident:.0f}"]
        for theirs, slow in others:
            cells += [name, "" if theirs is None else f"{error(theirs, truth):.2%}", milliseconds(slow)]
            cells.append(f"{slow.seconds / fast.seconds:.0f}×")
        return cells

    header = ["Size", "Error", "ms", "With planning", "Command's peak MiB", "Peer", "Its error", "Its ms", "Faster by"]
    cases = (512, "`iradon`", transform.iradon), (1024, "ASTRA", astra_back_projection), (2048, "", None)
    print_table("The phantom from 1.5·n exact projections", header, (row(*case) for case in cases))


def few_angles():
    def row(count):
        values, disc = projections(256, even(count)), reconstruct(projections(256, even(count), DISC))
        errors = (error(reconstruct(values, iterations=steps), picture(256)) for steps in (0, 1, 5, 50))
        inside = disc[picture(256, [(10, 0.47, 0.47, *DISC[0][3:])]) == 1]
        return count, *(f"{each:.1%}" for each in errors), f"{inside.min():.3f} to {inside.max():.3f}"

    header = ["Angles", "Error", "After 1 step", "After 5", "After 50", "A disc of value 1"]
    print_table("The phantom at 256²", header, map(row, (30, 90, 360)))


def adrt_inverse(image, most=400):
    """The steps and seconds until rounding gives every grey value, and the largest error then."""
    sums, began = adrt.adrt(image.astype(np.float32)), time.perf_counter()
    for steps, guess in enumerate(adrt.core.iadrt_fmg_iter(sums, copy=False), 1):
        if (worst := abs(guess - image).max()) < 0.5 or steps == most:
            return steps, time.perf_counter() - began, worst


def inverse():
    def row(name, image, wrap):
        hough = hough_transform(image, quadrant="all", wrap=wrap)
        steps = next(
            count
            for count in range(1, 100)
            if np.array_equal(result := invert(hough, image.shape, wrap=wrap, iterations=count), image)
            and result.dtype == image.dtype
        )
        (ours,) = race([lambda: invert(hough, image.shape, wrap=wrap, threads=1)], seconds=0, least=3)
        cells = [name + ", wrapped" * wrap, f"{image.shape[1]}×{image.shape[0]}", steps, milliseconds(ours)]
        if image.shape == (512, 512) and not wrap:  # adrt takes only squares of a power of two
            count, seconds, worst = adrt_inverse(image)
            cells += [f"{count}" + f", still {worst:.1f} off" * bool(worst >= 0.5), f"{seconds * 1000:,.0f}"]
            cells.append(f"{seconds / ours.seconds:.0f}×")
        return cells

    images = {"`camera`": data.camera(), "`moon`": data.moon(), "`coins`": data.coins(), "`text`": data.text()}
    cases = [*((*entry, False) for entry in images.items()), ("`camera`", data.camera(), True)]
    header = ["Image", "Size", "Steps", "ms", "`iadrt_fmg`, steps", "Its ms", "Faster by"]
    print_table("Until every grey value is back", header, (row(*case) for case in cases))


if __name__ == "__main__":
    run_sections({"sinogram": forward, "reconstruct": slices, "few": few_angles, "invert": inverse})

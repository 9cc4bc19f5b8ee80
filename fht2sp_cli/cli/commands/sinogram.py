"""`fht2sp sinogram`, and `fht2sp reconstruct`, which goes back."""

import click

from fht2sp_cli.cli import inputs, options, sections
from fht2sp_cli.cli.values import ANGLES, CENTER
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.ops.tomography.options import ANGLE_COUNT, ANGLES_IN, FILTERS, SliceOptions
from fht2sp_cli.patterns.method import Method, MethodByWidth
from fht2sp_cli.resources.limits import MAX_SIDE

_SPEC = (
    "The angles in degrees: a count over 180° (without 180 itself), a list like 0,45,90, "
    "a range FIRST:LAST:COUNT with both ends, or a text file."
)


@sections.command("sinogram", "Compute an image's projections, as a CT scanner would.")
@click.option("--angles", type=ANGLES, default=ANGLE_COUNT, show_default=True, help=_SPEC)
@options.algorithm()
@options.float_dtype
@options.reading()
@inputs.files()
def command(
    angles: int | tuple[float, ...],
    method: MethodByWidth | None,
    dtype: str | None,
    reading: ReadOptions,
    files: inputs.Files,
) -> None:
    """Write the sinogram of IN to OUT: a row for each detector position, and a column for each angle.

    It is laid out and scaled as by skimage.transform.radon(circle=False, preserve_range=True), and
    `fht2sp reconstruct` takes it back. OUT is .tiff, .npy or .npz, or .png or .jpg for a scaled picture.

    \b
    Examples:
      fht2sp sinogram slice.png sinogram.tiff
      fht2sp sinogram stack.tiff sinograms.npy --angles 720
      fht2sp sinogram slice.png views.tiff --angles 0,45,90
    """
    from fht2sp_cli.jobs.sinogram import Sinogram

    files.run(Sinogram(reading, angles, method or Method(), dtype))


@sections.command("reconstruct", "Reconstruct a slice from its sinogram.")
@click.option("--angles", type=ANGLES, help=f"{_SPEC}  [default: as recorded, or evenly over 180°]")
@click.option(
    "--angles-in",
    type=click.Choice(ANGLES_IN),
    default=ANGLES_IN[0],
    show_default=True,
    help="Whether each column or each row of SINOGRAM is one projection.",
)
@click.option(
    "--center",
    type=CENTER,
    metavar="C|auto",
    help="Where the axis of rotation falls on the detector, in pixels from 0; auto finds it.  [default: the middle]",
)
@click.option(
    "--size",
    type=click.IntRange(1, MAX_SIDE),
    metavar="N",
    help="The slice's side in pixels.  [default: as recorded, or the number of detectors]",
)
@click.option(
    "--filter",
    type=click.Choice(FILTERS),
    default=FILTERS[0],
    show_default=True,
    metavar="NAME",
    help=f"From the sharpest to the least noisy: {', '.join(FILTERS)}.",
)
@click.option(
    "--iterations",
    type=click.IntRange(0),
    default=0,
    metavar="K",
    help="Refine by K steps of least squares, which lessens the streaks of few angles. 5 is enough.",
)
@options.algorithm()
@options.float_dtype
@options.reading()
@inputs.files("SINOGRAM")
def reconstruct(
    angles: int | tuple[float, ...] | None,
    angles_in: str,
    center: float | str | None,
    size: int | None,
    filter: str,
    iterations: int,
    method: MethodByWidth | None,
    dtype: str | None,
    reading: ReadOptions,
    files: inputs.Files,
) -> None:
    """Write the slice whose parallel projections are in SINOGRAM to OUT, by filtered back-projection.

    The layout, filters and scale are those of skimage.transform.iradon. Each page gives one slice. A TIFF or NPZ from
    `fht2sp sinogram` carries its own angles and size. Fan and cone beams are not covered.

    \b
    Examples:
      fht2sp reconstruct sinogram.tiff slice.tiff
      fht2sp reconstruct scan.tiff slices.tiff --angles-in rows --angles angles.txt --center auto
      fht2sp reconstruct few.npy slice.tiff --angles 0:174:30 --iterations 5
    """
    from fht2sp_cli.jobs.reconstruct import Reconstruct

    wanted = SliceOptions(angles_in, center, filter, iterations, method or Method(), dtype or "float32")
    files.run(Reconstruct(reading, wanted, angles, size))

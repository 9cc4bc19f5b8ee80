"""`fht2sp sinogram`."""

import click

from fht2sp_cli.cli import options, running
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.patterns.method import Method, MethodByWidth
from fht2sp_cli.resources.limits import MAX_SIDE


@click.command("sinogram", short_help="Compute projections at even angles, as scikit-image's radon does.")
@click.option(
    "--angles",
    type=click.IntRange(1, MAX_SIDE),
    default=180,
    show_default=True,
    metavar="COUNT",
    help="How many angles, evenly spaced from 0° up to but without 180°.",
)
@options.algorithm
@options.dtype
@options.reading
@running.files()
def command(
    angles: int, method: MethodByWidth | None, dtype: str | None, reading: ReadOptions, files: running.Files
) -> None:
    """Write the sinogram of IN to OUT: a row for each detector position, and a column for each angle.

    It is laid out and scaled as by skimage.transform.radon(circle=False, preserve_range=True), so it goes
    straight into iradon(circle=False). OUT is .tiff, .npy or .npz, or .png or .jpg for a scaled picture.

    \b
    Examples:
      fht2sp sinogram slice.png sinogram.tiff
      fht2sp sinogram stack.tiff sinograms.npy --angles 720
    """
    from fht2sp_cli.jobs.sinogram import Sinogram

    files.run(Sinogram(angles, method or Method(), dtype, reading))

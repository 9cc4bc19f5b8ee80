"""`fht2sp sinogram`."""

import click

from fht2sp_cli.cli import options
from fht2sp_cli.cli.console import Console
from fht2sp_cli.cli.summary import summary
from fht2sp_cli.cli.values import FILE
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.files.target import check_target
from fht2sp_cli.limits import MAX_SIDE
from fht2sp_cli.patterns.method import Choice, Method


@click.command("sinogram", short_help="Compute projections at even angles, as scikit-image's radon does.")
@click.argument("source", metavar="IN", type=FILE)
@click.argument("target", metavar="OUT", type=FILE)
@click.option(
    "--angles",
    type=click.IntRange(1, MAX_SIDE),
    default=180,
    show_default=True,
    metavar="COUNT",
    help="How many angles, evenly spaced from 0° up to but without 180°.",
)
@options.algorithm
@options.reading
@options.resources
def command(
    source: str, target: str, angles: int, choice: Choice | None, reading: ReadOptions, resources: options.Resources
) -> None:
    """Write the sinogram of IN to OUT: a row for each detector position, and a column for each angle.

    It is laid out and scaled as by skimage.transform.radon(circle=False, preserve_range=True), so it goes
    straight into iradon(circle=False). OUT is .tiff, .npy or .npz, or .png or .jpg for a scaled picture.

    \b
    Examples:
      fht2sp sinogram slice.png sinogram.tiff
      fht2sp sinogram stack.tiff sinograms.npy --angles 720
    """
    check_target(target, [source])
    from fht2sp_cli.radon import sinogram_file

    with Console("sinogram", resources.quiet) as console:
        done = sinogram_file(source, target, angles, choice or Method(), reading, resources.context(console))
    console.summary(summary(done))

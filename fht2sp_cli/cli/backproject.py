"""`fht2sp backproject`."""

import click

from fht2sp_cli.cli import options
from fht2sp_cli.cli.console import Console
from fht2sp_cli.cli.summary import summary
from fht2sp_cli.cli.values import FILE
from fht2sp_cli.patterns.method import Choice


@click.command("backproject", short_help="Apply the transform's exact transpose (not an inverse).")
@click.argument("source", metavar="HOUGH", type=FILE)
@click.argument("target", metavar="OUT", type=FILE)
@options.algorithm
@options.quadrant
@options.wrap
@options.dtype
@options.resources
def command(
    source: str,
    target: str,
    choice: Choice | None,
    quadrant: str | None,
    wrap: bool | None,
    dtype: str | None,
    resources: options.Resources,
) -> None:
    """Spread each cell of HOUGH back along its line: the exact transpose of `transform`.

    This is not an inverse: the result is a blurred image, as an iterative reconstruction needs it.

    A TIFF or NPZ from `transform` carries its own settings. For a bare array, give the options that made it.

    \b
    Examples:
      fht2sp backproject hough.tiff back.tiff
      fht2sp backproject hough.npy back.npy --lambda 1/4 --quadrant 45-90 --no-wrap
    """
    from fht2sp_cli.backprojection import Given, backproject_file

    with Console("backproject", resources.quiet) as console:
        done = backproject_file(source, target, Given(choice, quadrant, wrap, dtype), resources.context(console))
    console.summary(summary(done))

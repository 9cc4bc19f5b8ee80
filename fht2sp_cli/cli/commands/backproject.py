"""`fht2sp backproject`."""

import click

from fht2sp_cli.cli import options, running
from fht2sp_cli.patterns.method import MethodByWidth


@click.command("backproject", short_help="Apply the transform's exact transpose (not an inverse).")
@options.algorithm
@options.quadrant
@options.shifts
@options.dtype
@click.option("--page", type=click.IntRange(0), metavar="K", help="Do only this page, from 0.")
@running.files("HOUGH")
def command(
    method: MethodByWidth | None,
    quadrant: str | None,
    shifts: tuple[bool | None, bool],
    dtype: str | None,
    page: int | None,
    files: running.Files,
) -> None:
    """Spread each cell of HOUGH back along its line: the exact transpose of `transform`.

    This is not an inverse: the result is a blurred image, as an iterative reconstruction needs it.

    A TIFF or NPZ from `transform` carries its own settings. For a bare array, give the options that made it.

    \b
    Examples:
      fht2sp backproject hough.tiff back.tiff
      fht2sp backproject hough.npy back.npy --lambda 1/4 --quadrant 45-90 --no-wrap
    """
    from fht2sp_cli.jobs.backproject import Backproject

    files.run(Backproject(method, quadrant, *shifts, dtype, page))

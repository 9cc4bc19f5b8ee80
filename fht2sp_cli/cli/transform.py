"""`fht2sp transform`."""

import click

from fht2sp_cli.cli import options
from fht2sp_cli.cli.console import Console
from fht2sp_cli.cli.summary import summary
from fht2sp_cli.cli.values import FILE
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.files.tables import write_json
from fht2sp_cli.files.target import check_apart, check_target
from fht2sp_cli.patterns.method import Method
from fht2sp_cli.settings import Settings


@click.command("transform", short_help="Compute the Hough image of a picture.")
@click.argument("source", metavar="IN", type=FILE)
@click.argument("target", metavar="OUT", type=FILE)
@options.settings
@options.reading
@options.resources
@click.option("--report", type=FILE, metavar="FILE", help="Write what was done, with the measured error, as JSON.")
def command(
    source: str,
    target: str,
    settings: Settings,
    reading: ReadOptions,
    resources: options.Resources,
    report: str | None,
) -> None:
    """Write the Hough image of IN to OUT: column t holds the sums along the lines that rise by t pixels.

    IN is PNG, JPEG, TIFF, BMP, GIF, WebP, PNM or NPY. OUT is .tiff, .npy or .npz for exact sums, or .png or
    .jpg for a scaled picture. Either may be - for a pipe.

    \b
    Examples:
      fht2sp transform in.png out.tiff
      fht2sp transform in.png out.npz --quadrant all --no-wrap
      fht2sp transform in.png out.tiff --lambda 1/8 --report out.json
      fht2sp transform in.png out.png --sp-w 5 --sp-h 3 --sp-n 2
    """
    check_target(target, [source])
    if report is not None:
        check_target(report, [source], suffixes=None)
        check_apart(target, report)
    from fht2sp_cli.pipeline import Job, transform_file

    with Console("transform", resources.quiet) as console:
        # What --max-error picks is within the request by measurement, and often not by its proven bound.
        job = Job(settings, reading, measure=report is not None or not isinstance(settings.choice, Method))
        done = transform_file(source, target, job, resources.context(console))
    if report is not None:
        write_json(done, report)
    console.summary(summary(done))

"""`fht2sp lines`."""

import sys
from typing import Any

import click

from fht2sp_cli.cli import options
from fht2sp_cli.cli.console import Console
from fht2sp_cli.cli.values import FILE, NUMBER
from fht2sp_cli.errors import Fht2spError, UsageError, explain
from fht2sp_cli.files.names import STANDARD_STREAM, input_name
from fht2sp_cli.files.options import PICTURE_SUFFIXES, ReadOptions
from fht2sp_cli.files.target import check_apart, check_target
from fht2sp_cli.lines.request import FINDS, Request, ThetaRange
from fht2sp_cli.patterns.method import Choice, Method


@click.command("lines", short_help="List the straight lines in pictures.")
@click.argument("sources", metavar="IN...", type=FILE, nargs=-1, required=True)
@click.option(
    "--find",
    type=click.Choice(FINDS),
    default=FINDS[0],
    show_default=True,
    help="Bright strokes, dark strokes, or edges (with strokes of both kinds). 'auto' picks one and says which.",
)
@click.option("--top", type=click.IntRange(1), metavar="K", help="Keep the best K lines of each file.  [default: all]")
@click.option(
    "--theta-range",
    type=NUMBER,
    nargs=2,
    metavar="A B",
    help="Only θ from A up to B degrees: 85 95 is near horizontal, and 175 5 near vertical.",
)
@click.option("--overlay", type=FILE, metavar="FILE", help="Draw the lines on the picture, as .png, .jpg or .tiff.")
@options.table
@options.algorithm
@options.reading
@options.resources
def command(
    sources: tuple[str, ...],
    find: str,
    top: int | None,
    theta_range: tuple[float, float] | None,
    overlay: str | None,
    table: options.Table,
    choice: Choice | None,
    reading: ReadOptions,
    resources: options.Resources,
) -> None:
    """List the straight lines in IN, best first. Several files add a `file` column.

    A line is rho = x·cos θ + y·sin θ, as in OpenCV: the origin is the centre of the top left pixel, y points
    down, and θ is in degrees in [0, 180). It meets the border at (x0, y0) and (x1, y1). The score tells how far
    it stands out from its background, in standard deviations of the noise.

    \b
    Examples:
      fht2sp lines photo.jpg --overlay found.png
      fht2sp lines scan.png --find dark --theta-range 80 100 --top 5
      fht2sp lines frames/*.png --output lines.csv
    """
    request = Request(find, top, ThetaRange.between(theta_range), choice or Method())
    several = len(sources) > 1
    table.check(sources)
    if overlay is not None:
        if several:
            raise UsageError(f"--overlay draws on one picture, but {len(sources)} are given; run once for each")
        check_target(overlay, sources, PICTURE_SUFFIXES)
        check_apart(overlay, table.output or STANDARD_STREAM)
    from fht2sp_cli.lines.job import COLUMNS, lines_of_file

    rows: list[dict[str, Any]] = []
    failed = False
    with Console("lines", resources.quiet, len(sources)) as console:
        context = resources.context(console)
        for source in sources:
            try:
                rows += lines_of_file(source, overlay, request, reading, context)
            except (Fht2spError, MemoryError, OSError) as error:
                if not several:
                    raise
                console.error(explain(error), input_name(source))
                failed = True
    table.write(rows, ("file", *COLUMNS) if several else COLUMNS)
    if failed:
        sys.exit(1)

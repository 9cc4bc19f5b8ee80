"""`fht2sp lines`."""

from pathlib import Path

import click

from fht2sp_cli.cli import inputs, options, sections
from fht2sp_cli.cli.values import INPUT, NUMBER, Output
from fht2sp_cli.errors import UsageError
from fht2sp_cli.files.names import PICTURE_SUFFIXES
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.files.streams import is_stream
from fht2sp_cli.geometry import FoundLine
from fht2sp_cli.ops.lines.options import FINDS, PROPOSING, LineOptions, ThetaRange
from fht2sp_cli.patterns.method import MethodByWidth


@sections.command("lines", "List the straight lines in pictures.")
@click.option(
    "--overlay",
    type=Output(PICTURE_SUFFIXES),
    metavar="FILE",
    help="Draw the lines on the picture, as .png, .jpg or .tiff.",
)
@click.option("--top", type=click.IntRange(1), metavar="K", help="Keep the best K lines of each file.  [default: all]")
@click.option(
    "--find",
    type=click.Choice(FINDS),
    default=FINDS[0],
    show_default=True,
    help="What to look for: bright strokes, dark strokes, or edges (with strokes of both kinds); 'auto' picks "
    "one and says which. 'steps' gives every step in brightness, so both sides of a stroke.",
)
@click.option("--segments", is_flag=True, help="List each drawn stretch with its own ends, in place of whole lines.")
@click.option("--mask", type=INPUT, metavar="FILE", help="Look only where this picture is not black.")
@click.option("--min-score", type=NUMBER, metavar="S", help="Leave out lines that score less.  [default: 6]")
@click.option(
    "--min-length",
    type=NUMBER,
    metavar="PX",
    help="Leave out shorter lines.  [default: 5% of the longer side, or 2% for segments]",
)
@click.option(
    "--theta-range",
    type=NUMBER,
    nargs=2,
    metavar="A B",
    help="Only θ from A up to B degrees: 85 95 is near horizontal, and 175 5 near vertical.",
)
@options.table
@options.algorithm(PROPOSING.algorithm)
@options.reading()
@inputs.many()
def command(
    find: str,
    segments: bool,
    mask: str | None,
    min_score: float | None,
    min_length: float | None,
    top: int | None,
    theta_range: tuple[float, float] | None,
    overlay: str | None,
    table: options.Table,
    method: MethodByWidth | None,
    reading: ReadOptions,
    sources: inputs.Sources,
) -> None:
    """List the straight lines in IN, best first. Several files, or a folder, add a `file` column.

    A line is rho = x·cos θ + y·sin θ, as in OpenCV: the origin is the centre of the top left pixel, y points
    down, and θ is in degrees in [0, 180). It meets the border at (x0, y0) and (x1, y1), or with --segments
    ends there. The score tells how far it stands out from its background, in standard deviations of the noise.

    The algorithm only proposes lines, so it hardly matters.

    \b
    Examples:
      fht2sp lines photo.jpg --segments --overlay found.png
      fht2sp lines photo.jpg --top 10
      fht2sp lines scan.png --find dark --theta-range 80 100 --top 5
      fht2sp lines street.jpg --find steps --segments --mask road.png
      fht2sp lines frames/ --output lines.csv
    """
    from fht2sp_cli.jobs.lines import Lines

    wanted = LineOptions(
        find, top, ThetaRange.between(theta_range), method or PROPOSING, segments, min_score, min_length
    )
    if mask is not None:
        if is_stream(mask):
            raise UsageError("--mask is read again for each picture, so it must be a file")
        mask = str(Path(mask).absolute()) if sources.scheduler else mask
    if overlay is not None and (not sources.is_one_file() or sources.scheduler is not None):
        raise UsageError("--overlay draws on one picture; run once for each" + ", here" * bool(sources.scheduler))
    sources.tabulate(Lines(reading, wanted, mask, overlay), table, FoundLine._fields)

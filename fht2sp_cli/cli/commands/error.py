"""`fht2sp error`."""

from fht2sp_cli.cli import options, sections
from fht2sp_cli.cli.console import Console
from fht2sp_cli.patterns.method import Method, MethodByWidth


@sections.command("error", "Measure how far the lines stray from true ones.")
@options.widths
@options.algorithms
@options.table
@options.plot
@options.quiet
def command(
    widths: list[int], methods: list[MethodByWidth], table: options.Table, plot: str | None, quiet: bool
) -> None:
    """Measure the error, in pixels, over all the lines of an image N wide, beside the proven bound.

    The text table and the figure add plain FHT2DT for comparison; JSON and CSV hold just the rows asked for.
    The figure shows the error against the width or, for one width, by slope and along the worst line.

    \b
    Examples:
      fht2sp error --n 1024
      fht2sp error --n 1024 --plot worst.png
      fht2sp error --n 100:1000:100 --lambda 1 --lambda 1/4 --format csv
      fht2sp error --n 2:512 --algorithm fht2sp --algorithm asd2 --plot error.pdf
    """
    from fht2sp_cli.analysis.error import COLUMNS, error_row
    from fht2sp_cli.analysis.sweep import sweep

    asked = methods or [Method()]
    with_plain = list(dict.fromkeys([*asked, Method("fht2dt")]))
    listed = with_plain if table.format == "text" else asked
    measured = with_plain if plot else listed
    with Console("error", quiet, len(widths) * len(measured)) as console:
        errors = sweep(error_row, widths, measured, console.advance)
    if plot:
        from fht2sp_cli.analysis.plots import draw_error

        draw_error(plot, console.origin, errors)
    table.write(errors.rows(listed), COLUMNS)

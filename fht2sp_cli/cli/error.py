"""`fht2sp error`."""

import click

from fht2sp_cli.cli import options
from fht2sp_cli.cli.console import Console
from fht2sp_cli.patterns.method import Choice, Method


@click.command("error", short_help="Measure how far the lines stray from true ones.")
@options.widths
@options.algorithms
@options.table
@options.quiet
def command(widths: list[int], choices: list[Choice], table: options.Table, quiet: bool) -> None:
    """Measure the error, in pixels, over all patterns at width N, beside the proven bound.

    The text table adds plain FHT2DT for comparison; JSON and CSV hold just the rows asked for.

    \b
    Examples:
      fht2sp error --n 1024
      fht2sp error --n 100:1000:100 --lambda 1 --lambda 1/4 --format csv
    """
    table.check()
    from fht2sp_cli.analysis.error import COLUMNS, error_row

    choices = list(dict.fromkeys([*(choices or [Method()]), *[Method("fht2dt")] * (table.format == "text")]))
    rows = []
    with Console("error", quiet, len(widths) * len(choices)) as console:
        for width in widths:
            for choice in choices:
                rows.append(error_row(choice.at(width), width))
                console.advance(1)
    table.write(rows, COLUMNS)

"""`fht2sp complexity`."""

import functools

import click

from fht2sp_cli.cli import options, sections
from fht2sp_cli.cli.console import Console
from fht2sp_cli.patterns.method import Method, MethodByWidth


@sections.command("complexity", "Count the additions that the algorithms make.")
@options.widths
@options.algorithms
@click.option(
    "--fused/--no-fused",
    default=None,
    help="Whether to count the last two columns, which takes time.  [default: unless the sweep is long]",
)
@options.table
@options.plot
@options.quiet
def command(
    widths: list[int],
    methods: list[MethodByWidth],
    fused: bool | None,
    table: options.Table,
    plot: str | None,
    quiet: bool,
) -> None:
    """Count the additions for an N×N image.

    \b
    additions         as the algorithm is published
    normalized        those over n² ln³ n
    fused_additions   when each distinct piece of line is summed once
    engine_additions  as this tool runs it

    \b
    Examples:
      fht2sp complexity --n 1024 --lambda 1/8
      fht2sp complexity --n 2:4096 --lambda 1/8 --lambda 1/2 --plot cost.png
      fht2sp complexity --n 2950 --lambda 3/4 --algorithm fht2sp --algorithm khm
    """
    from fht2sp_cli.analysis.complexity import COLUMNS, complexity_row, plans_are_quick
    from fht2sp_cli.analysis.sweep import sweep

    methods = methods or [Method()]
    with Console("complexity", quiet, len(widths) * len(methods)) as console:
        if fused is None and not (fused := plans_are_quick(widths, len(methods))):
            console.notify("this sweep is long, so only the published additions are counted; --fused counts all")
        costs = sweep(functools.partial(complexity_row, plans=bool(fused)), widths, methods, console.advance)
    if plot:
        from fht2sp_cli.analysis.plots import draw_complexity

        draw_complexity(plot, console.origin, costs)
    table.write(costs.rows(methods), COLUMNS)

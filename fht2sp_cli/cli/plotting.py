"""The `--plot` option, and what is checked before any work is done for a figure."""

import importlib
from collections.abc import Sequence

import click

from fht2sp_cli.cli.options import Table
from fht2sp_cli.cli.values import FILE
from fht2sp_cli.errors import UsageError
from fht2sp_cli.files.names import reason
from fht2sp_cli.files.target import check_apart, check_target

PLOT_SUFFIXES = (".png", ".svg", ".pdf")

plot = click.option("--plot", type=FILE, metavar="FILE", help="Draw a figure too: .png, .svg or .pdf.")


def check_outputs(table: Table, figure: str | None, inputs: Sequence[str] = ()) -> None:
    table.check(inputs)
    if figure is None:
        return
    check_target(figure, inputs, PLOT_SUFFIXES)
    check_apart(table.output, figure)
    try:
        importlib.import_module("matplotlib")
    except ImportError as error:
        raise UsageError('--plot needs matplotlib; in the checkout, run: pip install ".[plot]"') from error
    except ValueError as error:
        raise UsageError(f"matplotlib does not start: {reason(error)}; check MPLBACKEND") from error

"""The `fht2sp` command group, and how every failure becomes a message and an exit status."""

import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from fht2sp_cli import __version__
from fht2sp_cli.cli import console, signals
from fht2sp_cli.errors import Fht2spError, explain

COMMANDS = (
    "transform",
    "batch",
    "lines",
    "sinogram",
    "backproject",
    "error",
    "complexity",
    "compare",
    "phantom",
)
CLOSED_PIPE = 141  # as a shell reports SIGPIPE


@contextmanager
def _reporting_failures() -> Iterator[None]:
    try:
        yield
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        console.error(error.format_message())
        if error.ctx:
            console.say(f"See '{error.ctx.command_path} --help'.")
        sys.exit(2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python's last flush would complain
        sys.exit(CLOSED_PIPE)
    except (Fht2spError, MemoryError, OSError) as error:
        console.error(explain(error))
        sys.exit(getattr(error, "exit_status", 1))


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return importlib.import_module(f"fht2sp_cli.cli.{name}").command if name in COMMANDS else None

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _reporting_failures():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _reporting_failures():
            return super().invoke(ctx)


def _show_version(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted and not ctx.resilient_parsing:
        from fht2sp_cli.engine import kernels

        name = kernels.current()
        click.echo(f"fht2sp {__version__}, kernel: {'numpy (slow)' if name == 'numpy' else f'native {name}'}")
        ctx.exit()


@click.group("fht2sp", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and the kernel in use.",
)
def main() -> None:
    """The Hough (discrete Radon) transform: the sums of an image along all its lines, fast and accurate.

    \b
    Examples:
      fht2sp transform in.png out.tiff
      fht2sp batch scans/ --out-dir hough/
      fht2sp lines photo.jpg --overlay found.png
      fht2sp error --n 1024
    """


def run() -> None:
    """The entry point of the process."""
    # Nothing here gains from BLAS threads, and starting them slows NumPy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signals.stop_at_once()
    main(prog_name="fht2sp", windows_expand_args=False)

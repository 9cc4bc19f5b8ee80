"""How a command's `--help` is laid out: its own options first, then the shared ones under headings."""

from collections.abc import Callable
from typing import Any

import click

_SECTIONS = {
    "Accuracy of the lines": ("--algorithm", "--lambda", "--max-error", "--sp-w", "--sp-h", "--sp-n"),
    "Reading the input": ("--invert", "--channel", "--page", "--nan"),
    "Output": ("--format", "--output", "--plot", "--crop", "--dtype", "--report", "--quiet"),
    "Many files": ("--out-dir", "--recursive", "--skip-existing", "--suffix", "--from-file", "--jobs", "--scheduler"),
    "Threads and memory": ("--threads", "--max-memory", "--scratch-dir", "--engine"),
}
_WIDEST_TERM = 26  # columns


class _Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [param for param in self.get_params(ctx) if isinstance(param, click.Option)]
        records = {max(option.opts, key=len): option.get_help_record(ctx) for option in options}
        rest = {flag: record for flag, record in records.items() if record}
        shared = {title: [rest.pop(flag) for flag in flags if flag in rest] for title, flags in _SECTIONS.items()}
        for title, rows in {"Options": list(rest.values()), **shared}.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=_WIDEST_TERM)


def command(name: str, summary: str) -> Callable[[Callable[..., Any]], click.Command]:
    """Make a function a command. `summary` is its line in `fht2sp --help`."""
    return click.command(name, cls=_Command, short_help=summary)

"""What all figures share: one look, whatever the user's matplotlib settings, and a file written whole."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fht2sp_cli.files.atomic import replacing

Style = Literal["-", "--", ":"]

_LOOK = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "0.9",
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "fht2sp",  # with no date in the file either, the same figure gives the same bytes
}
_NO_DATE = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_FEW_POINTS = 40


@contextmanager
def drawing(path: str, width: float, height: float) -> Iterator[Figure]:
    """A figure of this size in inches, which is written to `path` if the block succeeds."""
    kind = Path(path).suffix.lower().lstrip(".")
    content = io.BytesIO()
    with matplotlib.style.context(["default", _LOOK]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # in a file's name
        figure = Figure((width, height), layout="constrained")
        yield figure
        figure.savefig(content, format=kind, dpi=100, metadata=_NO_DATE[kind])
    with replacing(path) as file:
        file.write(content.getvalue())


def curve(axes: Axes, points: list[tuple[float, float | None]], series: int, style: Style = "-") -> None:
    """Join the points that have a value, in the colour of the `series`. A few points also get marks."""
    known = sorted((x, y) for x, y in points if y is not None)
    if known:
        marker = {"-": "o", "--": "^", ":": "x"}[style] if len(known) <= _FEW_POINTS else ""
        axes.plot(*zip(*known, strict=True), linestyle=style, color=colour(series), marker=marker, markersize=4)
    axes.grid(True)


def colour(series: int) -> str:
    return f"C{series % 10}"


def legend(figure: Figure, series: list[str], styles: dict[Style, str]) -> None:
    """Name each colour, and then each style of line, below the figure."""
    handles = [Line2D([], [], color=colour(index), label=name, linewidth=2) for index, name in enumerate(series)]
    marks = {line.get_linestyle(): line.get_marker() for axes in figure.axes for line in axes.lines}
    for style, name in styles.items():
        handles.append(Line2D([], [], color="0.3", linestyle=style, marker=marks.get(style, ""), label=name))
    rows = -(-len(handles) // int(figure.get_figwidth() / 1.4))
    figure.legend(handles=handles, loc="outside lower center", ncols=-(-len(handles) // rows))

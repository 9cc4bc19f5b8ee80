"""The paper's figures of cost against the image's side: superpixel size, normalised cost and absolute cost."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fht2sp_cli.analysis.plots.canvas import Style, curve, drawing, legend
from fht2sp_cli.analysis.sweep import Row, Sweep

_STYLES: dict[str, tuple[Style, str]] = {
    "additions": ("-", "as published"),
    "fused_additions": ("--", "fused"),
    "engine_additions": (":", "engine"),
}


def draw(path: str, sweep: Sweep) -> None:
    rows = [row for series in sweep.series.values() for row in series]
    superpixels = any(row["sp_w"] for row in rows)
    counted = {column: style for column, style in _STYLES.items() if rows[0][column] is not None}
    with drawing(path, 4 * (2 + superpixels), 4) as figure:
        *sides, normalised, absolute = figure.subplots(1, 2 + superpixels, sharex=True)
        for axes in sides:
            _curves(axes, sweep, itemgetter("sp_w"))
            axes.set(title="Superpixel size", ylabel="width, pixels", ylim=(0, 1.05 * axes.get_ylim()[1]))
            axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        for column, (style, _) in counted.items():
            _curves(normalised, sweep, partial(_normalised, column), style)
        normalised.set(title="Normalised cost", ylabel="additions / (n² ln³ n)")
        _curves(absolute, sweep, itemgetter("additions"))
        absolute.set(title="Absolute cost, as published", ylabel="additions")
        if any(row["additions"] for row in rows):
            normalised.set_yscale("log")
            absolute.set_yscale("log")
            widest = max(row["n"] for row in rows)  # the narrowest images would flatten the rest
            least = min(row["additions"] for row in rows if row["n"] > max(widest / 16, 1))
            absolute.set_ylim(least / 2, 2 * max(row["additions"] for row in rows))
        legend(figure, list(map(str, sweep.series)), dict(counted.values()) if len(counted) > 1 else {})


def _normalised(column: str, row: Row) -> float | None:
    return row["normalized"] and row["normalized"] * row[column] / row["additions"]


def _curves(axes: Axes, sweep: Sweep, value: Callable[[Row], float | None], style: Style = "-") -> None:
    for index, rows in enumerate(sweep.series.values()):
        curve(axes, [(row["n"], value(row) or None) for row in rows], index, style)
    axes.set_xlabel("image side n")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))

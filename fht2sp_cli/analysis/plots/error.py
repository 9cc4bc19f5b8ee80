"""The error against the width, as in the paper; or, at one width, by slope and along the worst line."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fht2sp_cli.analysis.error import by_slope, measure
from fht2sp_cli.analysis.plots.canvas import colour, curve, drawing, legend
from fht2sp_cli.analysis.sweep import Sweep
from fht2sp_cli.patterns.base import Patterns
from fht2sp_cli.patterns.method import Method

_ZOOM = 12  # columns on each side of the worst one


def draw(path: str, sweep: Sweep) -> None:
    widths = [row["n"] for row in next(iter(sweep.series.values()))]
    if len(widths) > 1:
        _against_width(path, sweep)
    else:
        _at_one_width(path, list(dict.fromkeys(choice.at(widths[0]) for choice in sweep.series)), widths[0])


def _against_width(path: str, sweep: Sweep) -> None:
    with drawing(path, 9, 5) as figure:
        axes = figure.subplots()
        for index, rows in enumerate(sweep.series.values()):
            curve(axes, [(row["n"], row["max_error"]) for row in rows], index)
            curve(axes, [(row["n"], row["bound"]) for row in rows], index, "--")
        axes.set(title="Largest error over all lines", xlabel="image width n", ylabel="pixels", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        legend(figure, list(map(str, sweep.series)), {"-": "measured", "--": "proven bound"})


def _at_one_width(path: str, methods: list[Method], width: int) -> None:
    with drawing(path, 12, 0.4 + 2.6 * len(methods)) as figure:
        grid = figure.subplots(len(methods), 3, squeeze=False)
        reach = 1.1 * max(1, *(measure(method.patterns(width)).max_error for method in methods))
        for index, (method, (slopes, whole, zoomed)) in enumerate(zip(methods, grid, strict=True)):
            patterns = method.patterns(width)
            slopes.plot(by_slope(patterns), ".", color=colour(index), markersize=2 if width > 200 else 5)
            slopes.set(title=f"{method}: largest error by slope", xlabel="slope t", ylabel="pixels", ylim=(0, reach))
            _worst_line(whole, zoomed, patterns, colour(index))
            whole.set_ylim(-reach, reach)
            for axes in slopes, whole, zoomed:
                axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        figure.suptitle(f"The error at width {width}")


def _worst_line(whole: Axes, zoomed: Axes, patterns: Patterns, ink: str) -> None:
    error, _, slope, column = measure(patterns)
    columns = np.arange(patterns.width)
    pattern, line = patterns.heights(np.array([slope]))[0], slope * columns / max(patterns.width - 1, 1)
    whole.plot(pattern - line, color=ink, linewidth=0.6)
    whole.axhline(0, color="black", linewidth=1)
    whole.plot(column, pattern[column] - line[column], "o", color="black", fillstyle="none")
    whole.set(title=f"The worst line, t = {slope}, minus the true one", xlabel="column x", ylabel="pixels")

    near = slice(max(column - _ZOOM, 0), column + _ZOOM + 1)
    zoomed.bar(columns[near], 1, 1, pattern[near] - 0.5, color=ink, alpha=0.6, edgecolor="white", label="pixels summed")
    zoomed.plot(columns[near], line[near], color="black", label="true line")
    zoomed.plot([column, column], [line[column], pattern[column]], "o-", color="black", fillstyle="none")
    zoomed.set(title=f"Its worst pixel, {error:.3f} off at x = {column}", xlabel="column x", ylabel="height y")
    zoomed.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    zoomed.legend(loc="upper left")

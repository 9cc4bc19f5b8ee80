"""The paper's figures of cost against the image's side: superpixel size, normalised cost and absolute cost."""

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fht2sp_cli.analysis.plots.canvas import Style, curve, drawing, legend
from fht2sp_cli.analysis.sweep import Sweep

_STYLES: dict[str, tuple[Style, str]] = {
    "additions": ("-", "as published"),
    "fused_additions": ("--", "fused"),
    "engine_additions": (":", "engine"),
}


def draw(path: str, sweep: Sweep) -> None:
    rows = [row for series in sweep.series.values() for row in series]
    superpixels = any(row["sp_w"] for row in rows)
    with drawing(path, 4 * (2 + superpixels), 4) as figure:
        *sides, normalised, absolute = figure.subplots(1, 2 + superpixels, sharex=True)
        for axes in sides:
            _panel(axes, sweep, "sp_w", "Superpixel size", "width, pixels")
            axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        _panel(normalised, sweep, "normalized", "Normalised cost, as published", "additions / (n² ln³ n)")
        counted = {column: style for column, style in _STYLES.items() if rows[0][column] is not None}
        for column, (style, _) in counted.items():
            _panel(absolute, sweep, column, "Absolute cost", "additions", style)
        if costs := [row["additions"] for row in rows if row["additions"]]:
            normalised.set_yscale("log")
            absolute.set_yscale("log")
            if min(costs) * 1e7 < max(costs):  # the narrowest images would flatten the rest
                widest = max(row["n"] for row in rows)
                shown = [row[column] for row in rows for column in counted if 16 * row["n"] >= widest]
                absolute.set_ylim(max(min(shown), 1) / 2, max(shown) * 2)
        legend(figure, list(map(str, sweep.series)), dict(counted.values()) if len(counted) > 1 else {})


def _panel(axes: Axes, sweep: Sweep, column: str, title: str, unit: str, style: Style = "-") -> None:
    for index, rows in enumerate(sweep.series.values()):
        curve(axes, [(row["n"], row[column] or None) for row in rows], index, style)
    axes.set(title=title, xlabel="image side n", ylabel=unit)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))

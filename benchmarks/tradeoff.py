"""The plot of time against line error, with every peer on it. Writes docs/figures/performance.png."""

from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks import peers
from benchmarks.measure import race, random_image
from fht2sp_cli import transform
from fht2sp_cli.analysis.error import measure
from fht2sp_cli.geometry import QUADRANTS
from fht2sp_cli.patterns.method import Method

N = 1024
TARGET = Path(__file__).parents[1] / "docs/figures/performance.png"
OURS = {
    "asd2": Method("asd2"),
    "fht2sp λ=1/2": Method(),
    "fht2sp λ=1": Method(lam=1),
    "polyline λ=1/4": Method("polyline", 1 / 4),
    "polyline λ=1/2": Method("polyline"),
    "fht2dt": Method("fht2dt"),
}


def error(method: Method) -> float:
    return measure(method.patterns(N)).max_error


def report() -> None:
    image, dyadic = random_image(N), error(Method("fht2dt"))

    def each_quadrant(function):
        return lambda: [function(image, quadrant) for quadrant in QUADRANTS]

    # The tests show that adrt and adrtlib sum along the patterns of fht2dt.
    theirs = {
        "published, λ = 1/2 (wrapped)": (error(Method()), each_quadrant(peers.Published(N))),
        "published, λ = 1 (wrapped)": (error(Method(lam=1)), each_quadrant(peers.Published(N, 1))),
        "adrtlib (wrapped)": (dyadic, each_quadrant(peers.adrtlib_fht2dt)),
        "adrt (float32)": (dyadic, partial(peers.adrt_all, image.astype("f4"))),
        "OpenCV": (peers.opencv_error(N), partial(peers.opencv, image)),
    }
    ours = [
        partial(transform, image, algorithm=m.algorithm, lam=m.lam, quadrant="all", wrap=False, threads=1)
        for m in OURS.values()
    ]
    # Each runs twice in its turn, as the first call pays for the memory that the one before gave back to the system.
    calls = [call for call in (*ours, *(call for _, call in theirs.values())) for _ in range(2)]
    times = [timing.seconds * 1000 for timing in race(calls, least=9)[1::2]]
    errors, count = [error(method) for method in OURS.values()], len(OURS)

    figure = Figure(figsize=(7.5, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(errors, times[:count], "o", color="C0", label="ours")
    axes.plot([value for value, _ in theirs.values()], times[count:], "s", color="C3", label="peers")
    for name, *place in zip(OURS, errors, times, strict=False):
        axes.annotate(
            name,
            place,
            (0, 7) if name in ("asd2", "fht2sp λ=1") else (0, -15),
            textcoords="offset points",
            ha="center",
            color="C0",
            size=9,
        )
    for (name, (value, _)), time in zip(theirs.items(), times[count:], strict=True):
        axes.annotate(name, (value, time), (7, -3), textcoords="offset points", color="C3", size=9)
    axes.set(xlabel="largest line error (pixels)", ylabel="time (ms)", yscale="log", xlim=(0.38, 2.05))
    axes.set(
        title=f"All four quadrants of a {N}×{N} 8-bit image, one thread", ylim=(min(times) / 1.8, max(times) * 1.5)
    )
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.grid(alpha=0.25)
    axes.legend(loc="upper right")
    figure.savefig(TARGET, dpi=110, metadata={"Software": None})
    print(f"\nWrote {TARGET.name}; OpenCV's measured error is {theirs['OpenCV'][0]:.4f}")

"""From the accuracy options, of a command or a function, to a method.

`--max-error` takes the cheapest method whose measured error, at the image's width, is small enough. The candidates
are FHT2DT, odd square superpixels and the exact lines, and the cost is the fused count. That count rises with the
superpixel's side, and then levels off close to the count of the exact lines, by a side of about twice the width's
cube root.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fht2sp_cli import checks
from fht2sp_cli.errors import Argument, UsageError
from fht2sp_cli.patterns import DEFAULT_ALGORITHM, WITH_LAMBDA
from fht2sp_cli.patterns.method import Method, MethodByWidth, Superpixel

LEAST_ERROR = 0.5
_STILL_RISING = 0.92  # of the exact lines' count: below this, every larger superpixel costs more


@dataclass(frozen=True)
class ErrorTarget:
    """A `MethodByWidth` by the largest error allowed, in pixels."""

    max_error: float

    def __post_init__(self) -> None:
        if not checks.number(self.max_error, "max_error", "a number of pixels") >= LEAST_ERROR:
            raise UsageError(
                Argument("max_error"),
                f" must be at least 1/2, not {self.max_error!r}: a line may pass midway between two "
                "pixels, so even the exact lines (asd2) are up to 1/2 pixel off",
            )

    def __str__(self) -> str:
        return f"error ≤ {self.max_error:g}"

    def at(self, width: int) -> Method:
        return _cheapest(self.max_error, width)

    def as_options(self) -> dict[str, Any]:
        return {"max_error": self.max_error}


def choose_methods(
    algorithms: Sequence[str], lambdas: Sequence[float], superpixel: Any, max_errors: Sequence[float]
) -> list[MethodByWidth]:
    """Each algorithm with each λ, or the superpixel, that it can take. With no option at all there is no method."""
    if max_errors:
        others = {"algorithm": bool(algorithms), "lam": bool(lambdas), "superpixel": superpixel is not None}
        if given := [name for name, is_given in others.items() if is_given]:
            raise UsageError(
                Argument("max_error"), " picks the algorithm, so give only one of it and ", Argument(given[0])
            )
        return list(dict.fromkeys(map(ErrorTarget, max_errors)))
    names = algorithms or [DEFAULT_ALGORITHM] * (bool(lambdas) or superpixel is not None)

    def is_for(name: str, takers: Sequence[str]) -> bool:
        """An option that no algorithm takes goes to all, so that `Method` refuses it."""
        return name in takers or not any(each in takers for each in names)

    methods = (
        Method(name, lam, superpixel if is_for(name, ["fht2sp"]) else None)
        for name in names
        for lam in (lambdas if lambdas and is_for(name, WITH_LAMBDA) else [None])
    )
    return list(dict.fromkeys(methods))


def choose_method(
    algorithm: str | None, lam: float | None, superpixel: Any, max_error: float | None
) -> MethodByWidth | None:
    """The same for one of each. None is an option that is not given."""
    listed: list[Any] = [[] if value is None else [value] for value in (algorithm, lam, max_error)]
    return next(iter(choose_methods(listed[0], listed[1], superpixel, listed[2])), None)


def candidate_sides(width: int) -> range:
    return range(3, round(2.5 * width ** (1 / 3)) + 1, 2)


@functools.lru_cache(maxsize=1024)
def _cheapest(limit: float, width: int) -> Method:
    # Imported here, so that options are checked without loading NumPy.
    from fht2sp_cli.analysis.complexity import fused_additions
    from fht2sp_cli.analysis.error import stays_within

    def cost(method: Method) -> int:
        return fused_additions(method.patterns(width))

    def suffices(method: Method) -> bool:
        return stays_within(method.patterns(width), limit)

    plain, exact = Method("fht2dt"), Method("asd2")
    if suffices(plain):
        return min(plain, exact, key=cost)
    best, found = exact, False
    for side in candidate_sides(width):
        method = Method(superpixel=Superpixel.square(side))
        # A failure shows early, but a success only after every slope; so once one suffices, count first.
        if not found and not suffices(method):
            continue
        if cost(method) < cost(best) and (not found or suffices(method)):
            best = method
        found = True
        if cost(best) < _STILL_RISING * cost(exact):
            break
    return best

"""`--max-error`: the cheapest method whose measured error, at the image's width, is small enough.

The candidates are FHT2DT, odd square superpixels and the exact lines, and the cost is the fused count. That count
rises with the superpixel's side, and then levels off close to the count of the exact lines, by a side of about
twice the width's cube root.
"""

import functools
import numbers
from dataclasses import dataclass
from typing import Any

from fht2sp_cli.errors import Argument, UsageError
from fht2sp_cli.patterns.method import Method, Superpixel

LEAST_ERROR = 0.5
_STILL_RISING = 0.92  # of the exact lines' count: below this, every larger superpixel costs more


@dataclass(frozen=True)
class ErrorTarget:
    """A `MethodByWidth` by the largest error allowed, in pixels."""

    max_error: float

    def __post_init__(self) -> None:
        if isinstance(self.max_error, bool) or not isinstance(self.max_error, numbers.Real):
            raise TypeError(f"max_error must be a number of pixels, not {self.max_error!r}")
        if not self.max_error >= LEAST_ERROR:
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

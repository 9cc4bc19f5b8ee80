"""An algorithm with its λ or superpixel, checked once and then applied to any width. No NumPy is imported here."""

from __future__ import annotations

import functools
import importlib
import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from fht2sp_cli import checks
from fht2sp_cli.errors import Argument, UsageError
from fht2sp_cli.patterns import ALGORITHMS, DEFAULT_ALGORITHM, WITH_LAMBDA
from fht2sp_cli.resources.limits import MAX_SIDE, MAX_SUPERPIXEL_SIDE

if TYPE_CHECKING:
    from fht2sp_cli.patterns.base import Patterns

DEFAULT_LAMBDA = 0.5


class Superpixel(NamedTuple):
    """What stands for a pixel in FHT2SP: a block `width` (ŵ) by `height` (ĥ), zero except in `column` (n̂)."""

    width: int
    height: int
    column: int

    @classmethod
    def square(cls, side: int) -> Superpixel:
        return cls(side, side, (side - 1) // 2)

    @classmethod
    def for_lambda(cls, lam: float, image_width: int) -> Superpixel:
        """The smallest odd square for which Theorem 1 promises an error below `lam` + 1/2."""
        for side in range(1, MAX_SUPERPIXEL_SIDE + 1, 2):
            if 2 * math.log2(image_width * side) + 13 < 12 * lam * side:
                return cls.square(side)
        raise UsageError(
            Argument("lam", lam),
            f" needs a superpixel over the limit of {MAX_SUPERPIXEL_SIDE:,} a side; "
            "give a larger one, or take the exact lines with ",
            Argument("algorithm", "asd2"),
        )

    def least_lambda(self, image_width: int) -> float | None:
        """The value above which every λ meets Theorem 1, or None if the theorem does not cover this shape."""
        if self.width % 2 == 0 or self.height % 2 == 0 or 2 * self.column != self.width - 1:
            return None
        lam = (2 * math.log2(image_width * self.width) + 13) / (12 * self.height)
        return lam if lam < 1 else None


class MethodByWidth(Protocol):
    """Anything that picks a method once the width is known."""

    def at(self, width: int) -> Method: ...

    def as_options(self) -> dict[str, Any]:
        """What was asked for, in JSON's types."""


@dataclass(frozen=True)
class Method:
    """An algorithm. Once it is built, `polyline` has a `lam` (λ), and `fht2sp` either that or a `superpixel`."""

    algorithm: str = DEFAULT_ALGORITHM
    lam: float | None = None
    superpixel: Superpixel | None = None

    def __post_init__(self) -> None:
        checks.choice(self.algorithm, "algorithm", ALGORITHMS)
        if self.superpixel is not None and self.algorithm != "fht2sp":
            raise UsageError(Argument("superpixel"), f": superpixels belong to fht2sp, not to {self.algorithm}")
        if self.algorithm not in WITH_LAMBDA:
            if self.lam is not None:
                raise UsageError(Argument("lam"), f" can only belong to fht2sp or polyline, not to {self.algorithm}")
        elif self.superpixel is None:
            object.__setattr__(self, "lam", DEFAULT_LAMBDA if self.lam is None else checks.positive(self.lam, "lam", 1))
        elif self.lam is None:
            object.__setattr__(self, "superpixel", _check_superpixel(self.superpixel))
        else:
            raise UsageError(
                Argument("lam"), " picks the superpixel, so give only one of it and ", Argument("superpixel")
            )

    def __str__(self) -> str:
        if self.lam is not None:
            return f"{self.algorithm} λ={self.lam:g}"
        if self.superpixel is not None:
            return f"fht2sp {self.superpixel.width}×{self.superpixel.height}"
        return self.algorithm

    def at(self, width: int) -> Method:
        return self

    def as_options(self) -> dict[str, Any]:
        superpixel = self.superpixel and list(self.superpixel)
        return {"algorithm": self.algorithm, "lambda": self.lam, "superpixel": superpixel}

    def superpixel_at(self, width: int) -> Superpixel | None:
        if self.algorithm == "fht2sp" and self.lam is not None:
            return Superpixel.for_lambda(self.lam, width)
        return self.superpixel

    def patterns(self, width: int) -> Patterns:
        if not 1 <= width <= MAX_SIDE:
            raise UsageError(f"a width must be from 1 to {MAX_SIDE:,}, not {width:,}")
        kind = _load(ALGORITHMS[self.algorithm])
        if self.algorithm == "polyline" and self.lam is not None:
            return kind(width, _fineness(self.lam))
        superpixel = self.superpixel_at(width)
        return kind(width) if superpixel is None else kind(width, superpixel)

    def columns(self, width: int) -> dict[str, Any]:
        """The columns that name this method in tables and records, with the proven `bound` on its error."""
        sp_w, sp_h, sp_n = self.superpixel_at(width) or (None, None, None)
        return {
            "algorithm": self.algorithm,
            "lambda": self.lam,
            "sp_w": sp_w,
            "sp_h": sp_h,
            "sp_n": sp_n,
            "bound": self.lam + 0.5 if self.lam and sp_w else self.patterns(width).bound(),
        }

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any]) -> Method:
        """The method that `columns` gave these columns."""
        if columns["lambda"] is None and columns["sp_w"] is not None:
            return cls(columns["algorithm"], None, Superpixel(columns["sp_w"], columns["sp_h"], columns["sp_n"]))
        return cls(columns["algorithm"], columns["lambda"])


@functools.cache
def _load(home: str) -> Any:
    module, name = home.split(".")
    return getattr(importlib.import_module(f"fht2sp_cli.patterns.{module}"), name)


def _fineness(lam: float) -> int:
    """A polyline's q. Rounding first keeps the error of a float, as in 1/98, from raising it."""
    if 2 * lam * MAX_SIDE < 1:
        raise UsageError(
            Argument("lam", lam), " is too small; take the exact lines with ", Argument("algorithm", "asd2")
        )
    return math.ceil(round(1 / (2 * lam), 9))


def _check_superpixel(given: Any) -> Superpixel:
    try:
        superpixel = Superpixel(*map(operator.index, given))
    except TypeError:
        raise TypeError(f"a superpixel is three integers (width, height, column), not {given!r}") from None
    width, height, column = superpixel
    if not (1 <= width <= MAX_SUPERPIXEL_SIDE and 1 <= height <= MAX_SUPERPIXEL_SIDE):
        raise UsageError(f"superpixel sides must be from 1 to {MAX_SUPERPIXEL_SIDE:,}, not {width}×{height}")
    if not 0 <= column < width:
        raise UsageError(f"the superpixel's column must be from 0 to {width - 1}, not {column}")
    return superpixel

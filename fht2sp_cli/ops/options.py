"""What an operation is asked for. No NumPy is imported here, so that the command line checks its options at once."""

import math
import numbers
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from fht2sp_cli import geometry
from fht2sp_cli.errors import Argument, UsageError
from fht2sp_cli.geometry import QUADRANTS
from fht2sp_cli.patterns.method import Method, MethodByWidth

Find = Literal["auto", "bright", "dark", "edges"]
Op = Literal["sum", "mean", "min", "max"]

OPS: tuple[Op, ...] = get_args(Op)
FINDS: tuple[Find, ...] = get_args(Find)
STROKES = ("bright", "dark")
ENGINES = ("fused", "expand")
EXPANDABLE = ("fht2sp", "fht2dt", "brady-yong")
DTYPES = ("uint8", "uint16", "uint32", "uint64", "int8", "int16", "int32", "int64", "float32", "float64")


@dataclass(frozen=True)
class HoughOptions:
    """What decides a Hough image."""

    method: MethodByWidth = field(default_factory=Method)
    quadrant: str = "0-45"
    wrap: bool = True
    engine: str = "fused"
    dtype: str | None = None  # of the result; by default that of the sums
    central: bool = False  # only the lines that cross the middle, unwrapped
    op: str = "sum"

    def __post_init__(self) -> None:
        if not isinstance(self.quadrant, str) or self.quadrant not in (*QUADRANTS, "all"):
            raise UsageError(f"unknown quadrant {self.quadrant!r}; choose from {', '.join(QUADRANTS)}, all")
        for name in ("wrap", "central"):
            if getattr(self, name) not in (True, False):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if self.central:
            object.__setattr__(self, "wrap", False)
        if not isinstance(self.op, str) or self.op not in OPS:
            raise UsageError(f"unknown op {self.op!r}; choose from {', '.join(OPS)}")
        if self.op == "mean" and self.dtype is not None and "float" not in self.dtype:
            raise UsageError(f"{self.dtype} cannot hold means; give ", Argument("dtype", "float32"), " or float64")
        if isinstance(self.method, Method):
            self.method_at(1)

    @property
    def quadrants(self) -> tuple[str, ...]:
        return QUADRANTS if self.quadrant == "all" else (self.quadrant,)

    @property
    def layout(self) -> Literal["wrapped", "unwrapped", "central"]:
        return "central" if self.central else "wrapped" if self.wrap else "unwrapped"

    def hough_shape(self, shape: geometry.Shape, quadrant: str) -> tuple[int, int]:
        return geometry.hough_shape(shape, quadrant, self.wrap or self.central)

    @property
    def facts(self) -> dict[str, Any]:
        """Which lines the result has, as its record tells."""
        unusual = {"central": True} if self.central else {}
        return {
            "quadrant": self.quadrant,
            "wrap": self.wrap,
            **unusual,
            **({} if self.op == "sum" else {"op": self.op}),
        }

    @property
    def scope(self) -> str:
        """The same in words."""
        directions = f"directions {'0-180' if self.quadrant == 'all' else self.quadrant}°"
        return directions + f" {self.layout}" * (not self.wrap) + f", {self.op} of each line" * (self.op != "sum")

    def as_record(self) -> dict[str, Any]:
        return {"choice": self.method.as_options(), **self.facts, "dtype": self.dtype}

    def method_at(self, width: int) -> Method:
        method = self.method.at(width)
        if self.engine == "expand" and method.algorithm not in EXPANDABLE:
            raise UsageError(
                f"--engine expand runs {', '.join(EXPANDABLE)}, but not {method.algorithm}; use --engine fused"
            )
        return method


@dataclass(frozen=True)
class ThetaRange:
    """The angles from `first` upwards over `span` degrees, on a circle of 180."""

    first: float = 0
    span: float = 180

    @classmethod
    def between(cls, ends: Any) -> "ThetaRange":
        """The range with these two ends, or every angle for None. A falling pair passes through 180."""
        if ends is None:
            return cls()
        try:
            first, last = ends
            finite = math.isfinite(first) and math.isfinite(last)
        except (TypeError, ValueError):
            raise TypeError(f"a theta range is two numbers of degrees, not {ends!r}") from None
        if not finite:
            raise UsageError(f"a theta range must have finite ends, not {first} and {last}")
        first, last = float(first), float(last)
        return cls(first % 180, min(last - first, 180) if last >= first else (last - first) % 180)

    def holds(self, theta_deg: Any, margin: float) -> Any:
        """Whether an angle, or each of an array, is within `margin` degrees of the range."""
        return (theta_deg - self.first + margin) % 180 <= self.span + 2 * margin


@dataclass(frozen=True)
class LineOptions:
    """Which lines are wanted."""

    find: str = "auto"
    top: int | None = None
    thetas: ThetaRange = field(default_factory=ThetaRange)
    method: MethodByWidth = field(default_factory=Method)

    def __post_init__(self) -> None:
        if not isinstance(self.find, str) or self.find not in FINDS:
            raise UsageError(f"cannot find {self.find!r}; choose from {', '.join(FINDS)}")
        if self.top is None:
            return
        if isinstance(self.top, bool) or not isinstance(self.top, numbers.Integral):
            raise TypeError(f"top must be a whole number or None, not {self.top!r}")
        if self.top < 1:
            raise UsageError(f"top must be at least 1, not {self.top}")

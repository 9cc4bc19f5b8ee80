"""What is asked for. No NumPy is imported here, so that the command line checks its options at once."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from fht2sp_cli import checks, geometry
from fht2sp_cli.errors import Argument, UsageError
from fht2sp_cli.geometry import QUADRANTS
from fht2sp_cli.patterns.method import Method, MethodByWidth

Op = Literal["sum", "mean", "min", "max"]

OPS: tuple[Op, ...] = get_args(Op)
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
    slopes: tuple[int, int] | None = None  # the first and the last; by default 0 and w - 1
    omits_nan: bool = False

    def __post_init__(self) -> None:
        checks.choice(self.quadrant, "quadrant", (*QUADRANTS, "all"))
        checks.switch(self.wrap, "wrap")
        checks.switch(self.central, "central")
        if self.central:
            object.__setattr__(self, "wrap", False)
        checks.choice(self.op, "op", OPS)
        if self.op == "mean" and self.dtype is not None and "float" not in self.dtype:
            raise UsageError(f"{self.dtype} cannot hold means; give ", Argument("dtype", "float32"), " or float64")
        if self.slopes is not None:
            object.__setattr__(self, "slopes", checks.slope_range(self.slopes))
            if self.engine == "expand":
                raise UsageError("--engine expand sums just the paper's slopes; leave out it or --slopes")
        if isinstance(self.method, Method):
            self.method_at(1)

    @property
    def quadrants(self) -> tuple[str, ...]:
        return QUADRANTS if self.quadrant == "all" else (self.quadrant,)

    @property
    def layout(self) -> Literal["wrapped", "unwrapped", "central"]:
        return "central" if self.central else "wrapped" if self.wrap else "unwrapped"

    def hough_shape(self, shape: geometry.Shape, quadrant: str) -> tuple[int, int]:
        return geometry.hough_shape(shape, quadrant, self.wrap or self.central, self.slopes)

    def count_slopes(self, shape: geometry.Shape) -> int:
        """In all quadrants. So many lines take each pixel."""
        return sum(self.hough_shape(shape, quadrant)[1] for quadrant in self.quadrants)

    @property
    def facts(self) -> dict[str, Any]:
        """Which lines the result has, as its record tells."""
        unusual = {"central": self.central, "op": self.op != "sum" and self.op, "slopes": list(self.slopes or ())}
        return {"quadrant": self.quadrant, "wrap": self.wrap} | {key: value for key, value in unusual.items() if value}

    @property
    def scope(self) -> str:
        """The same in words."""
        directions = f"directions {'0-180' if self.quadrant == 'all' else self.quadrant}°"
        if self.slopes is not None:
            directions = f"slopes {self.slopes[0]} to {self.slopes[1]} of quadrant {self.quadrant}"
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

"""What to compute: the choices that decide a Hough image. No NumPy here, so options are checked at once."""

from dataclasses import dataclass, field

from fht2sp_cli.errors import UsageError
from fht2sp_cli.patterns.method import Choice, Method

QUADRANTS = ("0-45", "45-90", "90-135", "135-180")
ENGINES = ("fused", "expand")
EXPANDABLE = ("fht2sp", "fht2dt", "brady-yong")
DTYPES = ("uint8", "uint16", "uint32", "uint64", "int8", "int16", "int32", "int64", "float32", "float64")


@dataclass(frozen=True)
class Settings:
    choice: Choice = field(default_factory=Method)
    quadrant: str = "0-45"
    wrap: bool = True
    engine: str = "fused"
    dtype: str | None = None  # of a written result; by default that of the sums

    def __post_init__(self) -> None:
        if not isinstance(self.quadrant, str) or self.quadrant not in (*QUADRANTS, "all"):
            raise UsageError(f"unknown quadrant {self.quadrant!r}; choose from {', '.join(QUADRANTS)}, all")
        if self.wrap not in (True, False):
            raise TypeError(f"wrap must be True or False, not {self.wrap!r}")
        if isinstance(self.choice, Method):
            self.method_at(1)

    @property
    def quadrants(self) -> tuple[str, ...]:
        return QUADRANTS if self.quadrant == "all" else (self.quadrant,)

    def method_at(self, width: int) -> Method:
        method = self.choice.at(width)
        if self.engine == "expand" and method.algorithm not in EXPANDABLE:
            raise UsageError(
                f"--engine expand runs {', '.join(EXPANDABLE)}, but not {method.algorithm}; use --engine fused"
            )
        return method

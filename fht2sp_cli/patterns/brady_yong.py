"""Brady and Yong's transform: the dyadic patterns, which exist only at widths that are powers of two."""

from dataclasses import dataclass

from fht2sp_cli.errors import UsageError
from fht2sp_cli.patterns.fht2dt import Fht2dt


@dataclass(frozen=True)
class BradyYong(Fht2dt):
    def __post_init__(self) -> None:
        if self.width & (self.width - 1):
            raise UsageError(
                f"brady-yong needs a width that is a power of two, not {self.width:,}; "
                "fht2dt is the same algorithm for any width"
            )

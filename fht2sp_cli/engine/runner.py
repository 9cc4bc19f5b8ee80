"""What the engines ask of a kernel. The native and the NumPy runner give the same results, bit for bit."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fht2sp_cli.engine.plan import Plan

Array = NDArray[Any]


class Program(NamedTuple):
    """A plan made ready for strips of one length and for one pair of types."""

    code: Any
    nbytes: int
    working_bytes: int  # that one thread needs to run it
    low: int  # an output at y + skew takes no element of the source outside y + low .. y + high
    high: int
    loaded_bytes: int  # by the sums of one strip


class Pass(NamedTuple):
    """Where a program reads and writes: its outputs at y go to `target[:, y + offset]`, or are added there."""

    source: Array
    target: Array
    offset: int
    wrap: bool
    accumulate: bool


class Runner(Protocol):
    @property
    def threaded(self) -> bool:
        """Whether more threads make it faster."""

    def strip_length(self, pixel: np.dtype[Any]) -> int:
        """The length of strip that runs best."""

    def prepare(self, plan: Plan, pixel: np.dtype[Any], total: np.dtype[Any], strip: int) -> Program: ...

    def run(self, program: Program, job: Pass, begin: int, end: int) -> None:
        """Compute each output at y + skew for y in begin..end-1, which is at most one strip."""

    def add_rows(self, image: Array, sums: NDArray[np.int64]) -> None:
        """For each (to, a, b, shift) of `sums` in turn, image[to] = image[a] + roll(image[b], -shift)."""

    def transpose(self, source: Array, target: Array) -> None:
        """target[:] = source.T, for arrays of one type with contiguous rows."""

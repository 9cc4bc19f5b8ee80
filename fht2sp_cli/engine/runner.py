"""What the engines ask of a kernel, and the runner on the C one. All runners give the same results, bit for bit."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fht2sp_cli import native
from fht2sp_cli.engine.plan import Plan
from fht2sp_cli.resources.workspace import Array

_STRIP_BYTES = 1024  # of a row of stored sub-patterns; measured, and flat from half to twice this


class Program(NamedTuple):
    """A plan made ready for strips of one length and for one pair of types."""

    code: Any
    nbytes: int
    working_bytes: int  # that one thread needs to run it
    low: int  # an output at y + skew takes no element of the source outside y + low .. y + high
    high: int
    loaded_bytes: int  # by the sums of one strip


class Route(NamedTuple):
    """Where a program reads and writes: its outputs at y go to `target[:, y + offset]`, or are added there.

    Without wrapping, an output that takes no pixel may not be written, unless the route `clears` the target.
    """

    source: Array
    target: Array
    offset: int
    wrap: bool
    accumulate: bool
    largest: bool = False  # take maxima, of unsigned integers, and not sums
    clears: bool = False


class Runner(Protocol):
    @property
    def threaded(self) -> bool:
        """Whether more threads make it faster."""

    def strip_length(self, pixel: np.dtype[Any]) -> int:
        """The length of strip that runs best."""

    def prepare(self, plan: Plan, pixel: np.dtype[Any], total: np.dtype[Any], strip: int) -> Program: ...

    def run(self, program: Program, route: Route, begin: int, end: int, arena: Array) -> None:
        """Compute each output at y + skew for y in begin..end-1, which is at most one strip.

        `arena` is the program's `working_bytes`, for the runner to use if it likes.
        """

    def add_rows(self, image: Array, sums: NDArray[np.int64], largest: bool) -> None:
        """For each (to, a, b, shift) of `sums` in turn, image[to] = image[a] + roll(image[b], -shift)."""

    def transpose(self, source: Array, target: Array) -> None:
        """target[:] = source.T, for arrays of one type with contiguous rows."""


class NativeRunner(NamedTuple):
    path: str
    threaded: bool = True

    def strip_length(self, pixel: np.dtype[Any]) -> int:
        return _STRIP_BYTES // max(pixel.itemsize, 2)

    def prepare(self, plan: Plan, pixel: np.dtype[Any], total: np.dtype[Any], strip: int) -> Program:
        return Program(*native.loops.lay_out(plan, (pixel.char, pixel.itemsize), (total.char, total.itemsize), strip))

    def run(self, program: Program, route: Route, begin: int, end: int, arena: Array) -> None:
        native.loops.run(self.path, program.code, arena, route.source, route.target, begin, end, *route[2:])

    def add_rows(self, image: Array, sums: NDArray[np.int64], largest: bool) -> None:
        native.loops.add_rows(self.path, image, sums, largest)

    def transpose(self, source: Array, target: Array) -> None:
        native.loops.transpose(source, target)


def current_runner() -> Runner:
    if (name := native.kernel()) == "numpy":
        from fht2sp_cli.engine.numpy_runner import NumpyRunner

        return NumpyRunner()
    return NativeRunner(name)

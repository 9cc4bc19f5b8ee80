"""The runner of programs on the C kernel, and the choice between it and the NumPy one. Both give the same bits."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fht2sp_cli import native
from fht2sp_cli.engine.numpy_runner import NumpyRunner
from fht2sp_cli.engine.plan import Plan
from fht2sp_cli.engine.program import Program, Route
from fht2sp_cli.resources.workspace import Array

_STRIP_BYTES = 1024  # of a row of stored sub-patterns; measured, and flat from half to twice this


class NativeRunner(NamedTuple):
    """`NumpyRunner` has the same methods."""

    path: str
    threaded: bool = True  # whether more threads make it faster

    def strip_length(self, pixel: np.dtype[Any]) -> int:
        """The length of strip that runs best."""
        return _STRIP_BYTES // (1 if pixel.kind == "b" else max(pixel.itemsize, 2))

    def prepare(self, plan: Plan, pixel: np.dtype[Any], total: np.dtype[Any], strip: int) -> Program:
        return Program(*native.loops.lay_out(plan, (pixel.char, pixel.itemsize), (total.char, total.itemsize), strip))

    def run(self, program: Program, route: Route, begin: int, end: int, arena: Array) -> None:
        """Compute each output at y + skew for y in begin..end-1, a strip at a time.

        `arena` is the program's `working_bytes`, for the runner to use if it likes.
        """
        source, target = route.stacks
        native.loops.run(self.path, program.code, arena, source, target, begin, end, *route[2:])

    def add_rows(self, image: Array, sums: NDArray[np.int64], largest: bool) -> None:
        """For each (to, a, b, shift) of `sums` in turn, image[to] = image[a] + roll(image[b], -shift)."""
        native.loops.add_rows(self.path, image, sums, largest)

    def transpose(self, source: Array, target: Array) -> None:
        """target[:] = source.T, for arrays of one type with contiguous rows."""
        native.loops.transpose(source, target)


def current_runner() -> NativeRunner | NumpyRunner:
    return NativeRunner(native.kernel()) if native.in_c() else NumpyRunner()

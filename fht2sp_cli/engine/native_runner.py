"""The runner on the C kernel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fht2sp_cli.engine import _kernel
from fht2sp_cli.engine.plan import Plan
from fht2sp_cli.engine.runner import Array, Pass, Program

_STRIP_BYTES = 1024  # of a row of stored sub-patterns; measured, and flat from half to twice this
_LINE = 64


@dataclass(frozen=True)
class NativeRunner:
    path: str
    threaded = True

    def strip_length(self, pixel: np.dtype[Any]) -> int:
        return _STRIP_BYTES // max(pixel.itemsize, 2)

    def prepare(self, plan: Plan, pixel: np.dtype[Any], total: np.dtype[Any], strip: int) -> Program:
        return Program(*_kernel.lay_out(plan, (pixel.char, pixel.itemsize), (total.char, total.itemsize), strip))

    def run(self, program: Program, job: Pass, begin: int, end: int) -> None:
        arena = np.empty((program.working_bytes + _LINE) // 8, np.uint64)
        arena = arena[-arena.ctypes.data % _LINE // 8 :]
        source, target, offset, wrap, accumulate = job
        _kernel.run(self.path, program.code, arena, source, target, begin, end, offset, wrap, accumulate)

    def add_rows(self, image: Array, sums: NDArray[np.int64]) -> None:
        _kernel.add_rows(self.path, image, sums)

    def transpose(self, source: Array, target: Array) -> None:
        _kernel.transpose(source, target)

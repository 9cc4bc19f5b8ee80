"""The fused engine: sum along the patterns directly, with no expanded image.

The slopes are cut into tiles, each with its own plan, and a tile's outputs into strips along y. A strip of a
tile is the unit of work: threads, progress and interruption all follow from it. Tiles depend on the width
alone, and neither strips nor threads change the order of any addition, so results never depend on them.

Arrays here are indexed as in the paper: pixels F[x, y], and sums J[t, s], or J[t, s + w - 1] without wrapping.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fht2sp_cli.engine import cache, kernels
from fht2sp_cli.engine.plan import Plan, transposed
from fht2sp_cli.engine.planner import plan_tile, planning_bytes
from fht2sp_cli.engine.rows import as_rows
from fht2sp_cli.engine.runner import Array, Pass, Program, Runner
from fht2sp_cli.engine.sum_types import DType, pixel_type
from fht2sp_cli.patterns.base import Patterns
from fht2sp_cli.patterns.integers import Ints, up
from fht2sp_cli.resources.context import Context
from fht2sp_cli.resources.threads import share_out

_SHORTEST_STRIP = 128  # when there are threads to keep busy
_VECTOR = 32  # elements in the widest vector
_SMALL = 1 << 16  # sums, below which waking a thread costs more than it saves
_TILES_PER_THREAD = 4  # prepared at a time


def tiles(width: int, slopes: Ints | None = None) -> list[Ints]:
    """Neighbouring slopes, planned together. Larger tiles repeat less work, and smaller ones stay in cache."""
    slopes = np.arange(width) if slopes is None else slopes
    size = 512 if width <= 2048 else 1024
    return [slopes[first : first + size] for first in range(0, len(slopes), size)]


def forward(
    pixels: Array, patterns: Patterns, wrap: bool, dtype: DType, context: Context, slopes: Ints | None = None
) -> Array:
    """The sums of `pixels` in `dtype`, with a row for each of `slopes` (rising; by default all)."""
    width, height = pixels.shape
    below = 0 if wrap else width - 1
    source = as_rows(pixels, _read_as(pixels.dtype, dtype), context)
    count = width if slopes is None else len(slopes)
    sums = context.workspace.array((count, height + below), dtype, "the Hough image")
    parts = _parts(tiles(width, slopes), sums)
    jobs = [(tile, Pass(source, rows, below, wrap, accumulate=False)) for tile, rows in parts]
    _Sweep(patterns, kernels.runner(), context).run(jobs)
    return sums


def backward(sums: Array, patterns: Patterns, wrap: bool, dtype: DType, context: Context) -> Array:
    """The exact transpose of `forward`: each pixel gets the sum of the cells whose patterns take it."""
    width, length = sums.shape
    below = 0 if wrap else width - 1
    source = as_rows(sums, _read_as(sums.dtype, dtype), context)
    pixels = context.workspace.array((width, length - below), dtype, "the back-projection")
    parts = _parts(tiles(width), source)
    jobs = [(tile, Pass(rows, pixels, -below, wrap, accumulate=True)) for tile, rows in parts]
    _Sweep(patterns, kernels.runner(), context).run(jobs)
    return pixels


def _read_as(given: DType, total: DType) -> DType:
    """The kernel widens integers to 32 bits, and 32 bits to 64; any other change is made beforehand."""
    given = pixel_type(given)
    return given if given.kind == total.kind != "f" and total.itemsize <= max(2 * given.itemsize, 4) else total


def _parts(all_tiles: list[Ints], rows: Array) -> Iterator[tuple[Ints, Array]]:
    first = 0
    for tile in all_tiles:
        yield tile, rows[first : first + len(tile)]
        first += len(tile)


class _Strip(NamedTuple):
    program: Program
    job: Pass
    begin: int
    end: int
    share: float  # of the whole sweep


@dataclass(frozen=True)
class _Sweep:
    """Runs tiles within the memory budget: a quarter for the cache, a quarter for programs, half for threads."""

    patterns: Patterns
    runner: Runner
    context: Context

    def run(self, jobs: list[tuple[Ints, Pass]]) -> None:
        if not jobs:
            return
        first_tile, first_job = jobs[0]
        small = first_job.source.size < _SMALL or not self.runner.threaded
        threads = 1 if small else self.context.threads
        side_by_side = 1 if first_job.accumulate else len(jobs)  # tiles that add into one target take turns
        least_strips = -(-threads // side_by_side)
        cache.trim(self._cache_room)

        planning = planning_bytes(self.patterns, first_tile) * (2 if first_job.accumulate else 1)
        planners = self._afford(threads, planning, "planning")
        wave = planners * _TILES_PER_THREAD
        wave = max(min(wave, self.context.workspace.spare // planning), planners)
        for first in range(0, len(jobs), wave):
            prepared = share_out(
                lambda job: self._strips(*job, least_strips, 1 / len(jobs)),
                jobs[first : first + wave],
                planners,
            )
            for strips in prepared if first_job.accumulate else [[s for tile in prepared for s in tile]]:
                working = max(strip.program.working_bytes for strip in strips)
                share_out(self._run_strip, strips, self._afford(threads, working, "summing"))
            del prepared, strips

    @property
    def _cache_room(self) -> int:
        return min(cache.MOST_BYTES, self.context.workspace.spare // 4)

    def _afford(self, threads: int, each: int, what: str) -> int:
        self.context.workspace.require(2 * each, f"{what} at a width of {self.patterns.width:,}")
        return min(threads, self.context.workspace.spare // (2 * each))

    def _run_strip(self, strip: _Strip) -> None:
        self.runner.run(strip.program, strip.job, strip.begin, strip.end)
        self.context.advance(strip.share)

    def _strips(self, tile: Ints, job: Pass, least_count: int, share: float) -> list[_Strip]:
        """Cut a tile's work into strips of even length."""
        height = (job.target if job.accumulate else job.source).shape[1]
        span = height if job.wrap else height + int(tile[-1])
        count = -(-span // self.runner.strip_length(job.source.dtype))
        count = max(count, min(least_count, span // _SHORTEST_STRIP))
        length = -(-span // (count * _VECTOR)) * _VECTOR
        types = job.source.dtype, job.target.dtype
        program = cache.fetch(
            (self.patterns, tile.tobytes(), job.accumulate, self.runner, types, length),
            lambda: self.runner.prepare(self._plan(tile, job.accumulate), *types, length),
            self._cache_room,
        )
        if job.wrap:
            begin, end = 0, height
        elif job.accumulate:
            begin, end = -job.offset - int(tile[len(tile) // 2]), -job.offset + height
        else:  # the target stays zero for lines that miss the image
            begin, end = -program.high, height - program.low
        starts = range(begin, end, length)
        return [_Strip(program, job, y, min(y + length, end), share / len(starts)) for y in starts]

    def _plan(self, tile: Ints, backwards: bool) -> Plan:
        def make() -> Plan:
            if not backwards:
                return plan_tile(self.patterns, tile)
            middle_line = up(tile[len(tile) // 2] * np.arange(self.patterns.width), self.patterns.width - 1)
            return transposed(self._plan(tile, False), middle_line)

        return cache.fetch((self.patterns, tile.tobytes(), backwards), make, self._cache_room)

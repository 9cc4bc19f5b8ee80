"""The runner for machines without a compiler. It makes the kernel's additions in the kernel's order."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fht2sp_cli.engine.plan import Plan
from fht2sp_cli.engine.program import Program, Route
from fht2sp_cli.resources.workspace import Array

_STRIP = 2048  # long, to spread the cost of a NumPy call
_BYTES_PER_ROW = 200  # of the Python lists that describe it


class _Windows(NamedTuple):
    """The part of each row that a strip needs, relative to the strip, and the last instruction to read it."""

    plan: Plan
    strip: int
    starts: Array
    stops: Array
    last: Array


@dataclass(frozen=True)
class NumpyRunner:
    threaded = False

    def strip_length(self, pixel: np.dtype[Any]) -> int:
        return _STRIP

    def prepare(self, plan: Plan, pixel: np.dtype[Any], total: np.dtype[Any], strip: int) -> Program:
        count, far = plan.inputs + len(plan.order), 1 << 30
        starts, stops, last = [far] * count, [-far] * count, [-1] * count
        for output, skew in zip(plan.outputs.tolist(), plan.skews.tolist(), strict=True):
            starts[plan.inputs + output], stops[plan.inputs + output] = skew, skew + strip
        for instruction in reversed(plan.order.tolist()):
            start, stop = starts[plan.inputs + instruction], stops[plan.inputs + instruction]
            for source, shift in _terms(plan, instruction):
                starts[source] = min(starts[source], start + shift)
                stops[source] = max(stops[source], stop + shift)
                if last[source] < 0:
                    last[source] = instruction
        windows = _Windows(plan, strip, *np.array([starts, stops, last], np.int32))
        lengths = (windows.stops - windows.starts).astype(np.int64) * total.itemsize
        return Program(
            windows,
            plan.nbytes + 3 * windows.last.nbytes,
            _most_alive(windows, lengths) + count * _BYTES_PER_ROW,
            min(starts[: plan.inputs]),
            max(stops[: plan.inputs]) - strip,
            int(lengths[plan.inputs :] @ np.diff(plan.firsts)),
        )

    def run(self, program: Program, route: Route, begin: int, end: int, arena: Array) -> None:
        if route.clears:  # on one thread, so before any other strip
            route.target[:] = 0
        for source, target in zip(*(each.swapaxes(0, 1) for each in route.stacks), strict=True):
            for y in range(begin, end, program.code.strip):
                self._run_strip(program, Route(source, target, *route[2:]), y, min(y + program.code.strip, end))

    def _run_strip(self, program: Program, route: Route, begin: int, end: int) -> None:
        plan: Plan = program.code.plan
        starts, stops, last = (part.tolist() for part in program.code[2:])
        outputs = {instruction: index for index, instruction in enumerate(plan.outputs.tolist())}
        rows: dict[int, Array] = {}
        with np.errstate(over="ignore", invalid="ignore"):
            for instruction in plan.order.tolist():
                made, terms = plan.inputs + instruction, _terms(plan, instruction)
                parts = []
                for source, shift in terms:
                    if source not in rows:
                        rows[source] = _load(route, source, begin + starts[source], begin + stops[source])
                    shift -= starts[source]
                    parts.append(rows[source][starts[made] + shift : stops[made] + shift])
                total = parts[0] + 0  # a copy in which, as in the kernel, no zero is negative
                for part in parts[1:]:
                    _combine(route.largest)(total, part, out=total)
                for source, _ in terms:
                    if last[source] == instruction:
                        rows.pop(source, None)
                if instruction in outputs:
                    _store(route, outputs[instruction], begin + starts[made] + route.offset, total[: end - begin])
                else:
                    rows[made] = total

    def add_rows(self, image: Array, sums: NDArray[np.int64], largest: bool) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            for to, left, right, shift in sums.tolist():
                _combine(largest)(image[left], np.roll(image[right], -shift), out=image[to])

    def transpose(self, source: Array, target: Array) -> None:
        target[:] = source.T


def _combine(largest: bool) -> np.ufunc:
    return np.maximum if largest else np.add


def _terms(plan: Plan, instruction: int) -> list[tuple[int, int]]:
    span = slice(*plan.firsts[instruction : instruction + 2].tolist())
    return list(zip(plan.sources[span].tolist(), plan.shifts[span].tolist(), strict=True))


def _most_alive(windows: _Windows, sizes: Array) -> int:
    """The most bytes of rows that exist at one time."""
    plan = windows.plan
    turns = np.argsort(plan.order)
    born = np.concatenate([np.full(plan.inputs, len(turns)), turns])
    np.minimum.at(born, plan.sources, np.repeat(turns, np.diff(plan.firsts)))
    died = np.where(windows.last < 0, born, turns[windows.last]) + 1
    return int(np.cumsum(np.bincount(born, sizes, len(turns) + 1) - np.bincount(died, sizes)).max())


def _load(route: Route, row: int, start: int, stop: int) -> Array:
    pixels = route.source[row]
    if route.wrap:
        return pixels[np.arange(start, stop) % len(pixels)].astype(route.target.dtype)
    window = np.zeros(stop - start, route.target.dtype)
    inside = pixels[max(start, 0) : max(stop, 0)]
    window[max(-start, 0) :][: len(inside)] = inside
    return window


def _store(route: Route, row: int, start: int, values: Array) -> None:
    sums, places = route.target[row], np.arange(start, start + len(values))
    if route.wrap:
        places %= len(sums)
    else:
        inside = (places >= 0) & (places < len(sums))
        places, values = places[inside], values[inside]
    sums[places] = _combine(route.largest)(sums[places], values) if route.accumulate else values

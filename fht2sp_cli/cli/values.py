"""The types of option values: fractions, sizes and ranges of widths."""

import math
from typing import Any

import click

from fht2sp_cli.errors import UsageError
from fht2sp_cli.resources.limits import MAX_SIDE, parse_size


class _Parsed(click.ParamType):  # type: ignore[type-arg, unused-ignore]  # generic only in the newest click
    def parse(self, text: str) -> Any:
        raise NotImplementedError

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value) if isinstance(value, str) else value
        except UsageError as error:
            self.fail(str(error), param, ctx)


class _Number(_Parsed):
    name = "number"

    def parse(self, text: str) -> float:
        top, slash, bottom = text.partition("/")
        try:
            number = float(top) / float(bottom if slash else 1)
        except (ValueError, ZeroDivisionError):
            number = math.nan
        if not math.isfinite(number):
            raise UsageError(f"{text!r} is not a number; write it like 0.125 or 1/8")
        return number


class _Size(_Parsed):
    name = "size"

    def parse(self, text: str) -> int:
        return parse_size(text)


class _Widths(_Parsed):
    name = "n"

    def parse(self, text: str) -> range:
        try:
            numbers = [int(part) for part in text.split(":")]
        except ValueError:
            numbers = []
        if not 1 <= len(numbers) <= 3:
            raise UsageError(f"{text!r} is not a width or a range; write it like 1024 or FIRST:LAST[:STEP]")
        first, last, step = numbers[0], numbers[:2][-1], numbers[2] if len(numbers) == 3 else 1
        if not (1 <= first <= MAX_SIDE and 1 <= last <= MAX_SIDE):
            raise UsageError(f"a width must be from 1 to {MAX_SIDE:,}, not {text}")
        if last < first or step < 1:
            raise UsageError(f"the range {text} is empty; it must rise, by a step of at least 1")
        return range(first, last + 1, step)


class _Fill(_Parsed):
    name = "value"

    def parse(self, text: str) -> str | tuple[float, ...]:
        if text.lower() in ("white", "black"):
            return text.lower()
        try:
            return tuple(map(NUMBER.parse, text.split(",")))
        except UsageError:
            raise UsageError(f"{text!r} is no colour; write it like white, black, 240 or 255,250,230") from None


FILL = _Fill()
NUMBER, SIZE, WIDTHS = _Number(), _Size(), _Widths()
# A name as typed, completed as a path. The files package checks it, and says more than click would.
FILE = click.Path(readable=False, allow_dash=True)

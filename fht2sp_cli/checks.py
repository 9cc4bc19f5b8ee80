"""Checks of a program's arguments. A value of the wrong type is a TypeError, and any other a UsageError."""

import numbers
import operator
from collections.abc import Collection
from typing import Any

from fht2sp_cli.errors import Argument, UsageError


def is_number(value: object, kind: type = numbers.Real) -> bool:
    """Python counts True and False as numbers, but as arguments they are always a mistake."""
    return isinstance(value, kind) and not isinstance(value, bool)


def number(value: Any, name: str, what: str = "a number") -> float:
    if not is_number(value):
        raise TypeError(f"{name} must be {what}, not {value!r}")
    return float(value)


def positive(value: Any, name: str, most: float) -> float:
    if not 0 < number(value, name) <= most:
        raise UsageError(Argument(name), f" must be above 0 and at most {most:g}, not {float(value):g}")
    return float(value)


def count(value: Any, name: str, least: int) -> None:
    if not is_number(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise UsageError(Argument(name), f" must be at least {least}, not {value}")


def switch(value: object, name: str) -> None:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}")


def choice(value: object, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def slope_range(slopes: Any) -> tuple[int, int]:
    """A range of slopes as its two ends, both of which belong to it."""
    try:
        first, last = map(operator.index, slopes if not isinstance(slopes, range) else ())
    except (TypeError, ValueError):
        raise TypeError(f"slopes must be two whole numbers, the first and the last, not {slopes!r}") from None
    if first > last:
        raise UsageError(Argument("slopes"), f" is reversed: {first} is above {last}; give the lower end first")
    return first, last

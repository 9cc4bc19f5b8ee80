"""Plans and programs, kept for the next image of the same width. The least recently used go first."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

from fht2sp_cli.resources.limits import MIB


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Value = TypeVar("Value", bound=_Sized)

_entries: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()
_size, _limit = 0, 256 * MIB


def _after_fork() -> None:
    """The fork may have caught another thread inside the lock. The child keeps the plans."""
    global _lock, _size
    _lock, _size = threading.Lock(), sum(value.nbytes for value in _entries.values())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def holds(key: tuple[object, ...]) -> bool:
    return key in _entries


def fetch(key: tuple[object, ...], make: Callable[[], Value], room: int) -> Value:
    """The value for `key`, made if need be. It is kept if there is any `room`: the bytes that the cache may take."""
    global _size
    with _lock:
        if key in _entries:
            _entries.move_to_end(key)
            return _entries[key]
    value = make()
    if room:
        with _lock:
            if _entries.setdefault(key, value) is value:
                _size += value.nbytes
        trim(room)
    return value


def trim(room: int) -> None:
    global _size
    with _lock:
        while _size > min(room, _limit):
            _size -= _entries.popitem(last=False)[1].nbytes


def size() -> int:
    return _size


def limit() -> int:
    return _limit


def resize(most: int) -> None:
    global _limit
    _limit = most
    trim(most)

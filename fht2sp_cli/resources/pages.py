"""Memory for big arrays. Faulting it in can take a third of a fast transform's time, so two things are done.

An array starts on a huge page. NumPy's do not, and the small pages at their ends are slow to fault in.
And a little freed memory is kept for the next array of that size, as `malloc` does for small ones.
"""

import math
import mmap
import weakref
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fht2sp_cli.resources.limits import MIB, format_size

_HUGE_PAGE = 2 * MIB
_MOST_KEPT = 128 * MIB

_kept: list[mmap.mmap] = []  # finalizers run at any moment, so there is no lock, and only atomic methods are used


def allocate(shape: tuple[int, ...], dtype: DTypeLike, reuse: bool) -> tuple[NDArray[Any], bool]:
    """A C-ordered array, and whether it is known to hold zeros."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _HUGE_PAGE or not hasattr(mmap, "MADV_HUGEPAGE"):
        return np.empty(shape, dtype), False
    length = (-(-size // _HUGE_PAGE) + 1) * _HUGE_PAGE
    used = _take(length) if reuse else None
    mapping = used or _map(length)
    array = np.ndarray(shape, dtype, mapping, -np.frombuffer(mapping, np.uint8).ctypes.data % _HUGE_PAGE)
    if reuse and length <= _MOST_KEPT // 2:
        weakref.finalize(array, _keep, mapping)
    return array, used is None


def release() -> None:
    """Give the kept memory back to the system."""
    _kept.clear()


def _map(length: int) -> mmap.mmap:
    try:
        mapping = mmap.mmap(-1, length, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"cannot allocate {format_size(length)}") from error
    with suppress(OSError):  # a system without huge pages
        mapping.madvise(mmap.MADV_HUGEPAGE)
    return mapping


def _take(length: int) -> mmap.mmap | None:
    for mapping in reversed(_kept.copy()):
        if len(mapping) == length:
            with suppress(ValueError):  # another thread was quicker
                _kept.remove(mapping)
                return mapping
    return None


def _keep(mapping: mmap.mmap) -> None:
    _kept.append(mapping)
    with suppress(IndexError):
        while sum(map(len, _kept.copy())) > _MOST_KEPT:
            _kept.pop(0)

"""Integer tools that patterns and plans share: exact rounding, halving, and numbering what is distinct."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.signedinteger[Any]]

_CHUNK = 1 << 15


def down(numerator: Ints, denominator: int) -> Ints:
    """The nearest integer to a fraction, ties down. A zero denominator comes only with zero numerators."""
    return (2 * numerator + max(denominator, 1) - 1) // (2 * max(denominator, 1))


def up(numerator: Ints, denominator: int) -> Ints:
    """The nearest integer to a fraction, ties up."""
    return (2 * numerator + max(denominator, 1)) // (2 * max(denominator, 1))


def power_of_two(count: int) -> int:
    """The largest power of two below `count`: the left part in FHT2DT's tree of columns and KHM's of slopes."""
    return 1 << (count - 1).bit_length() >> 1


def halve(edges: Ints, times: int) -> Ints:
    """Cut each interval between edges (the last axis) in two, `times` over. A left part gets `n // 2`."""
    for _ in range(times):
        finer = np.empty((*edges.shape[:-1], 2 * edges.shape[-1] - 1), np.intp)
        finer[..., ::2] = edges
        finer[..., 1::2] = (edges[..., :-1] + edges[..., 1:]) >> 1
        edges = finer
    return edges


def _chunks(indices: Ints) -> Iterator[tuple[slice, Ints]]:
    """NumPy widens indices to 64 bits before it uses them. A chunk at a time, that copy stays in cache."""
    flat = indices.ravel()
    for first in range(0, flat.size, _CHUNK):
        part = slice(first, first + _CHUNK)
        yield part, flat[part].astype(np.intp, copy=False)


def look_up(table: Ints, indices: Ints) -> Ints:
    """`table[indices]` in 32 bits, for many indices that are known to be in range."""
    table, values = np.ascontiguousarray(table, np.int32), np.empty(indices.size, np.int32)
    for part, some in _chunks(indices):
        table.take(some, out=values[part], mode="clip")
    return values.reshape(indices.shape)


def key_type(bound: int) -> np.dtype[Any]:
    """The narrower type, if it holds keys below `bound`."""
    return np.dtype(np.int64 if bound >> 31 else np.int32)


def renumber(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """Number the distinct keys, which lie in 0..`bound`-1, in rising order from 0.

    Returns each key's number, and each number's key.
    """
    if bound > 16 * keys.size and not bound * keys.size >> 62:
        bits = keys.size.bit_length()  # a sort that carries the indices along is several times quicker than argsort
        packed = np.sort(keys.ravel().astype(np.int64) << bits | np.arange(keys.size))
        ordered, first = packed >> bits, np.ones(keys.size, bool)
        np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
        numbers = np.empty(keys.size, np.int32)
        numbers[packed & (1 << bits) - 1] = np.cumsum(first, dtype=np.int32) - 1
        return numbers.reshape(keys.shape), ordered[first]
    if bound > 16 * keys.size:
        present, inverse = np.unique(keys, return_inverse=True)
        return inverse.reshape(keys.shape), present.astype(np.intp)
    seen = np.zeros(bound, bool)  # a table of all possible keys is quicker than a sort
    for _, some in _chunks(keys):
        seen[some] = True
    present = np.flatnonzero(seen)
    table = np.empty(bound, np.int32)
    table[present] = np.arange(len(present))
    return look_up(table, keys), present


def distinct(*fields: Ints) -> tuple[Ints, Ints]:
    """Number the distinct tuples of `fields`, which broadcast together, in rising order from 0.

    Returns each tuple's number, and for each number the flat index of a tuple that has it.
    """
    shape = np.broadcast_shapes(*(field.shape for field in fields))
    keys: Ints = np.zeros(shape, np.int32)
    bound = 1
    for field in fields:
        low = int(field.min())
        if (span := int(field.max()) - low + 1) == 1:
            continue
        if bound * span >> 62:
            keys, present = renumber(keys, bound)
            bound = len(present)
        bound *= span
        keys = keys.astype(key_type(bound), copy=False)
        keys *= span
        keys += np.subtract(field, low, dtype=np.result_type(field, keys))
    numbers, present = renumber(keys, bound)
    examples = np.empty(len(present), np.intp)
    for part, some in _chunks(numbers):
        examples[some] = np.arange(part.start, part.start + len(some))
    return numbers, examples

"""Integer tools that patterns and plans share: exact rounding, halving, and numbering what is distinct."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fht2sp_cli import native

Ints = NDArray[np.signedinteger[Any]]

_SPARSEST = 128  # possible keys for each given one, up to which a bit for each is quicker than a sort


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


def key_type(bound: int) -> np.dtype[Any]:
    """The narrower type, if it holds keys below `bound`."""
    return np.dtype(np.int64 if bound >> 31 else np.int32)


def renumber(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """Number the distinct keys, which lie in 0..`bound`-1, in rising order from 0.

    Returns each key's number, and each number's key.
    """
    numbers, examples = _number(keys, bound)
    return numbers, keys.take(examples).astype(np.intp)


def _number(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """Each key's number, and for each number the last flat index that has it."""
    flat, numbers = keys.ravel(), np.empty(keys.shape, np.int32)
    if bound <= min(_SPARSEST * flat.size, 2**31 - 1) and native.in_c():
        examples = np.empty(min(flat.size, bound), np.int32)
        count = native.loops.number(flat.astype(np.int32, copy=False), bound, numbers.ravel(), examples)
        return numbers, examples[:count].astype(np.intp)
    if bound * flat.size >> 62:
        order = np.argsort(flat, kind="stable")
    else:  # a sort that carries the indices along is several times quicker
        bits = flat.size.bit_length()
        order = np.sort(flat.astype(np.int64) << bits | np.arange(flat.size)) & (1 << bits) - 1
    ordered, last = flat[order], np.ones(flat.size, bool)
    np.not_equal(ordered[1:], ordered[:-1], out=last[:-1])
    numbers.ravel()[order] = np.cumsum(last, dtype=np.int32) - last
    return numbers, order[last]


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
    return _number(keys, bound)

"""Patterns made of Brady and Yong's dyadic patterns, set side by side in slabs of 2^k columns.

A dyadic pattern of rise u is two patterns of rise u // 2, the right one lifted by u - u // 2. So every aligned
block of a slab is itself dyadic, and its shape follows from a few bits of the rise, with no table of
patterns. With a superpixel the slabs lie in the expanded image, whose coordinates are called fine; a block's
shape then also depends on its phase, the fine height at which it starts within a superpixel.
"""

import functools
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fht2sp_cli.patterns.base import Patterns, Pieces
from fht2sp_cli.patterns.integers import Ints, distinct, key_type, renumber
from fht2sp_cli.patterns.method import Superpixel


class Slab(NamedTuple):
    """2^`bits` fine columns from `column` on, with a dyadic pattern's `start` and `rise` for each slope."""

    column: int
    bits: int
    start: Ints
    rise: Ints


def powers_of_two(width: int) -> list[tuple[int, int]]:
    """The (first column, bits) of the slabs that write `width` as falling powers of two."""
    return [(width >> (k + 1) << (k + 1), k) for k in reversed(range(width.bit_length())) if width >> k & 1]


def dyadic_lifts(rise: Ints, levels: int) -> Ints:
    """What each bit of a column, lowest first, adds to the height of dyadic patterns, as [bit, pattern]."""
    return ((rise >> np.arange(levels)[::-1, None]) + 1) >> 1


def dyadic_heights(rise: Ints, levels: int, start: Ints | int = 0, out: Ints | None = None) -> Ints:
    """Dyadic patterns at 2^`levels` evenly spaced columns (all, for a slab of that size), as [column, pattern]."""
    heights = np.empty((1 << levels, len(rise)), np.int32) if out is None else out
    heights[0] = start
    for level, lift in enumerate(dyadic_lifts(rise, levels).astype(np.int32)):
        np.add(heights[: 1 << level], lift, out=heights[1 << level : 2 << level])
    return heights


@dataclass(frozen=True)
class DyadicPatterns(Patterns):
    superpixel: Superpixel = Superpixel(1, 1, 0)  # noqa: RUF009 (a tuple)

    @abstractmethod
    def slabs(self, slopes: Ints) -> list[Slab]:
        """The slabs from left to right. They may reach beyond the last column."""

    def shear(self, slopes: Ints) -> Ints:
        """A whole number of fine rows that each pattern climbs in every fine column, on top of its slabs."""
        return np.zeros_like(slopes)

    def heights(self, slopes: Ints) -> Ints:
        return self._pieces(slopes).heights()

    def effort(self, slopes: Ints) -> int:
        return self._best_blocks(slopes)[0] if self._shapes_repeat(slopes) else 2 * super().effort(slopes)

    def pieces(self, slopes: Ints) -> Pieces:
        return self._pieces(slopes) if self._shapes_repeat(slopes) else super().pieces(slopes)

    def _shapes_repeat(self, slopes: Ints) -> bool:
        """False for a large superpixel, which has so many phases that comparing the heights is less work."""
        return self._best_blocks(slopes)[0] < max(self.width * len(slopes) // 4, 1 << 17)

    def _pieces(self, slopes: Ints) -> Pieces:
        step, sp_height, first = self.superpixel
        bits = self._best_blocks(slopes)[1]
        origins, fine_starts, rises, slab_of = self._blocks(slopes, bits)
        edges = np.append(np.minimum(-((first - origins) // step), self.width), self.width)
        if not (used := edges[1:] > edges[:-1]).all():
            edges, origins = np.append(edges[:-1][used], self.width), origins[used]
            fine_starts, slab_of = fine_starts[used], slab_of[used]
        offsets, lengths = edges[:-1] * step + first - origins, np.diff(edges)
        shear = self.shear(slopes)
        if shear.any():
            fine_starts += origins[:, None] * shear
        starts = fine_starts // sp_height
        fine_starts -= starts * sp_height

        # A shape follows from the block's layout of columns, the pattern's climb in it, and the phase.
        layouts, a_block = distinct(offsets, lengths)
        climbs, a_climb = distinct(shear, rises)
        possible = len(a_block) * len(a_climb) * sp_height
        shapes = fine_starts.astype(key_type(possible), copy=False)  # the phases, by now
        shapes += (climbs * sp_height).astype(shapes.dtype)[slab_of]
        shapes += (layouts[:, None] * (len(a_climb) * sp_height)).astype(shapes.dtype)
        shapes, keys = renumber(shapes, possible) if 32 * possible > shapes.size else (shapes, np.arange(possible))
        layout, climb, phase = np.unravel_index(keys, (len(a_block), len(a_climb), sp_height))
        block, climb = a_block[layout], a_climb[climb]

        fine_columns = (offsets[block] + np.arange(lengths.max())[:, None] * step).astype(np.int32)
        fine = (phase + shear[climb % len(slopes)] * fine_columns).astype(np.int32)
        for bit, lift in enumerate(dyadic_lifts(rises.ravel()[climb], bits).astype(np.int32)):
            fine += (fine_columns >> bit & 1) * lift
        library = fine // sp_height
        starts += library[0].astype(np.int32).take(shapes)
        return Pieces(edges, starts, shapes, (library - library[0]).T, lengths[block])

    def _blocks(self, slopes: Ints, bits: int) -> tuple[Ints, Ints, Ints, Ints]:
        """Cut the slabs into blocks of 2^`bits` fine columns; a smaller slab is the beginning of one.

        Returns the blocks' first columns, their starts [block, slope], their rises [slab, slope], and the
        slab of each block.
        """
        slabs = self.slabs(slopes)
        levels = [max(slab.bits - bits, 0) for slab in slabs]
        slab_of = np.repeat(np.arange(len(slabs)), [1 << level for level in levels])
        starts = np.empty((len(slab_of), len(slopes)), np.int32)
        origins, rises = [], []
        for slab, level, first in zip(slabs, levels, np.flatnonzero(np.diff(slab_of, prepend=-1)), strict=True):
            dyadic_heights(slab.rise, level, slab.start, out=starts[first:])
            origins.append(slab.column + (np.arange(1 << level) << bits))
            rises.append(slab.rise >> level << max(bits - slab.bits, 0))
        return np.concatenate(origins), starts, np.array(rises), slab_of

    def _best_blocks(self, slopes: Ints) -> tuple[int, int]:
        return _best_blocks(self.width, self.superpixel, len(slopes), int(slopes.max() - slopes.min()) + 1)


@functools.lru_cache(maxsize=1024)
def _best_blocks(width: int, superpixel: Superpixel, count: int, span: int) -> tuple[int, int]:
    """The least effort for `count` slopes within `span`, and the bits of the block size that gives it.

    Small blocks are many, and large ones have many shapes.
    """
    step, sp_height, _ = superpixel
    fine_width = width * step

    def effort(bits: int) -> int:
        entries = count * (fine_width / (1 << bits) + 1)
        shapes = step * sp_height * min(2 + (span * sp_height << bits) / fine_width, count)
        return int(entries + 3 * min(shapes, entries) * (1 << bits) / step)

    return min((effort(bits), bits) for bits in range(step.bit_length(), fine_width.bit_length() + 1))

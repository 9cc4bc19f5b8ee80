"""Reading and clearing the values beside a line. `native/trace.c` has both loops in C, and a test holds them together.

Here `u` runs along the line's longer axis and `v` across: x and y, or y and x for a steep line.
"""

from typing import Any, NamedTuple

import numpy as np

from fht2sp_cli import native
from fht2sp_cli.resources.workspace import Array


class Track(NamedTuple):
    """The line v = a + b·u, in the columns `first` to `stop` - 1."""

    steep: bool
    a: float
    b: float
    first: int
    stop: int

    @property
    def ends(self) -> Array:
        """[end, (x, y)]"""
        return np.array([(u, self.a + self.b * u)[:: -1 if self.steep else 1] for u in (self.first, self.stop - 1)])


def corridor(values: Array, track: Track, reach: int) -> Array:
    """[column, row] of the values up to `reach` rows to each side of the line. Beyond the border they are 0."""
    found = np.empty((track.stop - track.first, 2 * reach + 1), np.float32)
    if native.in_c():
        native.loops.corridor(values, track.steep, track.a, track.b, track.first, found)
        return found
    frame, u = values.T if track.steep else values, np.arange(track.first, track.stop)[:, None]
    row, share = np.divmod(track.a + track.b * u, 1)
    rows = row.astype(np.intp) + np.arange(-reach, reach + 2)
    near = frame[rows.clip(0, len(frame) - 1), u] * ((rows >= 0) & (rows < len(frame)))
    return near[:, :-1] + share.astype(np.float32) * np.diff(near)


def clear(values: Array, bands: Array) -> None:
    """Set to zero what lies in `bands`. Each is a row with a track's fields, and how many rows it reaches."""
    if native.in_c():
        return native.loops.clear(values, bands)
    for steep, a, b, first, stop, reach in bands.tolist():
        frame = values.T if steep else values
        u = np.arange(max(int(first), 0), min(int(stop), frame.shape[1]))
        rows = np.floor(a + b * u - reach).astype(np.intp) + np.arange(1, int(2 * reach) + 2)[:, None]
        inside = (rows >= 0) & (rows < len(frame)) & (rows <= a + b * u + reach)
        frame[rows[inside], np.broadcast_to(u, rows.shape)[inside]] = 0


def theta_of(steep: Any, gradient: Any) -> Any:
    """The θ in degrees, give or take 180, of a line or of an array of them."""
    return np.degrees(np.arctan2(-gradient, 1) if steep else np.arctan2(1, -gradient))

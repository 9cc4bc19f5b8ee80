"""The angles of a sinogram, in degrees: checking them, and what each is worth."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fht2sp_cli.errors import UsageError
from fht2sp_cli.resources.workspace import Array


def even_angles(count: int) -> Array:
    """`count` angles in degrees, from 0 up to but without 180."""
    return np.arange(count) * 180 / count


def listed(spec: int | Sequence[float]) -> Array:
    """The angles of a count, or of a list."""
    return even_angles(spec) if isinstance(spec, int) else np.array(spec, np.float64)


def in_words(angles: Array) -> str:
    if len(angles) == 1:
        return f"1 angle of {angles[0]:g} degrees"
    return f"{len(angles):,} angles from {angles.min():.5g} to {angles.max():.5g} degrees"


def as_angles(theta: Any) -> Array:
    """Check that `theta` is a sequence of angles."""
    angles = np.asarray(theta)
    if angles.dtype.kind not in "iuf":
        raise TypeError(f"theta must hold real numbers, not {angles.dtype}")
    if angles.ndim != 1:
        raise UsageError(f"theta must be a sequence of angles, but its shape is {angles.shape}")
    if not np.isfinite(angles).all():
        raise UsageError("theta must not hold NaN or infinity")
    return angles.astype(np.float64)


def _directions(angles: Array) -> tuple[Array, Array]:
    """The gap from each direction of the half turn to the next, and which direction each angle has."""
    directions, which = np.unique(np.round(angles % 180, 6) % 180, return_inverse=True)
    return np.diff(directions, append=directions[0] + 180), which


def shares(angles: Array) -> Array:
    """Each angle's part of the half turn, in radians: half way to each neighbour, divided among its repeats."""
    gaps, which = _directions(angles)
    return np.radians((gaps + np.roll(gaps, 1)) / 2 / np.bincount(which))[which]


def missing_wedge(angles: Array) -> float:
    """The degrees of a gap that is wide, and much wider than all others; or 0."""
    *_, second, widest = 0, *np.sort(_directions(angles)[0])
    return round(float(widest), 1) if widest > max(10, 3 * second) else 0


def radians_notice(angles: Array) -> str | None:
    """What to tell a user whose angles all lie within 2π, and are not whole numbers."""
    if len(angles) < 4 or np.ptp(angles) > 2 * math.pi + 0.01 or abs(angles).max() > 4 * math.pi:
        return None
    if (angles % 1 == 0).all():
        return None
    return (
        f"the angles only run from {angles.min():.4g} to {angles.max():.4g}, and are taken as degrees; "
        "if they are radians, multiply them by 180/π"
    )

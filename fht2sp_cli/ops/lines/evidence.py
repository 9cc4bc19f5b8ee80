"""How much each pixel speaks for a line through it. Sums of this evidence along lines are what the transform ranks."""

import math

import numpy as np

from fht2sp_cli.ops import hough
from fht2sp_cli.ops.lines import constants
from fht2sp_cli.ops.lines.picture import Scale, blurred
from fht2sp_cli.ops.lines.tracks import Track, corridor
from fht2sp_cli.resources.workspace import Array, Context, bands


class Evidence:
    """For strokes, how far a pixel is above its neighbours; for `steps`, how the picture rises across the line.

    Its `frames` are as in `tracks`, and zero where the picture is unknown. `size` is the width of the lines in pixels.
    Differences between two pixels count up to `most`.
    """

    def __init__(self, scale: Scale, steps: bool, size: float, context: Context, most: float = math.inf) -> None:
        self.scale, self.steps, self.size = scale, steps, size
        self.ground = 1 if steps else round(size) + 1  # pixels to the neighbours: just clear of the stroke
        blur = constants.BLUR * size / constants.WIDTH
        layers = [context.workspace.array(scale.pixels.shape, "f4", "the evidence", False) for _ in range(1 + steps)]
        for rows in bands(*scale.pixels.shape, most=constants.BAND):
            padded, known = scale.band(rows, self.ground + math.ceil(2 * blur)), np.isfinite(scale.pixels[rows])
            parts = _rises(padded) if steps else [_heights(padded, self.ground, most)]
            for layer, part in zip(layers, parts, strict=True):
                np.multiply(blurred(part, blur), known, out=layer[rows])
        self.frames = [hough.as_rows(layers[0].T, layers[0].dtype, context), layers[-1]]
        # The slope and the bend of a Gaussian, with which `fitted` finds the top of a ridge.
        d = np.arange(-round(size), round(size) + 1) / (sharpness := 2 * blur)
        self._slope, bend = np.exp(-d * d / 2) * [d * sharpness, 1 - d * d]
        self._bend = bend - bend.mean()

    def fitted(self, track: Track, sign: float) -> Track:
        """The track, moved to where its sum is largest by a few of Newton's steps."""
        steep, a, b, first, stop = track
        middle, half = (first + stop - 1) / 2, (stop - first) / 2
        powers = ((np.arange(first, stop) - middle) / half) ** np.arange(3)[:, None]
        for _ in range(constants.FITS):
            near = sign * corridor(self.frames, Track(steep, a, b, first, stop), round(self.size))
            (pull, twist, _), (total, moment, inertia) = (
                (powers @ (near @ self._slope)).tolist(),
                (powers @ np.maximum(near @ self._bend, 0)).tolist(),
            )
            # A single spot says nothing of the direction, so the turn is damped a little.
            inertia += total / half**2
            if (determinant := total * inertia - moment**2) > 0:
                shift, turn = (
                    (pull * inertia - twist * moment) / determinant,
                    (twist * total - pull * moment) / determinant,
                )
                brake = max((abs(shift) + abs(turn)) * constants.WIDTH / self.size, 1)
                a, b = a + (shift - turn * middle / half) / brake, b + turn / half / brake
        return Track(steep, a, b, first, stop)


def _rises(padded: Array) -> list[Array]:
    """Down the picture, and along it."""
    return [
        np.where(np.isnan(part), 0, part)
        for part in (padded[2:, 1:-1] - padded[:-2, 1:-1], padded[1:-1, 2:] - padded[1:-1, :-2])
    ]


def _heights(padded: Array, ground: int, most: float) -> Array:
    """Each pixel less the mean of eight around it. Opposite ones count only together, so that a slope has no height."""
    flat, stride, slant = padded.ravel(), padded.shape[1], round(ground / math.sqrt(2))
    total, moves = np.zeros_like(flat), (ground, ground * stride, slant * (stride - 1), slant * (stride + 1))
    has_gaps = math.isnan(flat.max())
    for move in moves:
        rises = (flat[move:] - flat[:-move]).clip(-most, most)
        both = rises[:-move] - rises[move:]
        total[move:-move] += np.where(np.isnan(both), 0, both) if has_gaps else both
    return total.reshape(padded.shape)[ground:-ground, ground:-ground] / (2 * len(moves))

"""Draws a raw CT scan, as a camera would save it: `python samples/scan.py FOLDER`.

The sample is a ball with pores and dense grains. The beam is uneven, the counts are noisy, the axis is off the middle,
some pixels are dead, and others drift after the flat field is taken.
"""

import sys
from pathlib import Path

import numpy as np
import tifffile

ANGLES, ROWS, DETECTORS, AXIS = 300, 48, 256, 133.4
PHOTONS, DENSITY = 20000, 0.008  # in the open beam; and the ball's attenuation for each pixel of a ray


def balls(random: np.random.Generator) -> list[tuple[float, ...]]:
    """Each as (density, radius, x, y, z), in pixels from the middle."""
    places = random.uniform((-60, -60, -24), (60, 60, 24), (70, 3))
    inner: list[tuple[float, ...]] = []
    for place, radius in zip(places, random.uniform(3, 12, len(places)), strict=True):
        if all(np.linalg.norm(place - other[2:]) > radius + other[1] for other in inner):
            inner.append((random.choice([-1, 1]), radius, *place))
    return [(1, 105, 4, -3, 0), *inner]


def projection(sample: list[tuple[float, ...]], degrees: float) -> np.ndarray:
    heights, places = np.arange(ROWS)[:, None] - ROWS / 2, np.arange(DETECTORS) - AXIS
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return DENSITY * sum(
        2 * density * np.sqrt((radius**2 - (places - x * cos - y * sin) ** 2 - (heights - z) ** 2).clip(0))
        for density, radius, x, y, z in sample
    )


def main(folder: Path) -> None:
    random = np.random.default_rng(3)
    sample, shape = balls(random), (ROWS, DETECTORS)
    beam = PHOTONS * np.exp(-(np.linspace(-0.7, 0.7, DETECTORS) ** 2)) * random.normal(1, 0.03, shape)
    beam[random.random(shape) < 0.002] = 0
    drift = 1 + random.normal(0, 0.03, shape) * (random.random(shape) < 0.1)
    dark = random.uniform(90, 110, shape)

    def exposed(light: np.ndarray) -> np.ndarray:
        return random.poisson(dark + light).astype(np.uint16)

    (folder / "views").mkdir(parents=True, exist_ok=True)
    for index in range(ANGLES):
        light = beam * drift * np.exp(-projection(sample, index * 180 / ANGLES))
        tifffile.imwrite(folder / f"views/view_{index}.tif", exposed(light))
    for name, light in {"flat": beam, "dark": 0 * beam}.items():
        tifffile.imwrite(folder / f"{name}.tif", np.stack([exposed(light) for _ in range(10)]))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))

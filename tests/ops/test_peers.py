"""`fht2dt` against the authors' library and against adrt."""

import numpy as np
import pytest

from fht2sp_cli import transform


def test_equals_adrtlib_at_every_width_to_130(rng):
    adrtlib = pytest.importorskip("adrtlib")
    for width in range(1, 131):
        image = rng.integers(0, 256, (width + 3, width), np.int32)  # adrtlib crashes on wide images
        expected = adrtlib.dt_recursive(np.ascontiguousarray(image[::-1].T), -1)
        np.testing.assert_array_equal(transform(image, algorithm="fht2dt")[::-1].T, expected, f"width {width}")


@pytest.mark.parametrize("n", [1, 2, 4, 32, 128, 1024])
def test_unwrapped_equals_the_four_quadrants_of_adrt(rng, n):
    adrt = pytest.importorskip("adrt")
    image = rng.integers(0, 256, (n, n), np.uint8)
    ours = transform(image, algorithm="fht2dt", quadrant="all", wrap=False)
    for quadrant, theirs in zip(["90-135", "135-180", "0-45", "45-90"], adrt.adrt(image.astype(float)), strict=True):
        np.testing.assert_array_equal(ours[quadrant], theirs, quadrant)

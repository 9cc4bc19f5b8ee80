"""The C tracer against its NumPy twin, and on arrays of any content. `make sanitize` runs these too."""

import numpy as np
import pytest
from drawings import kinds, scenes

from fht2sp_cli import find_lines

c_kernel = pytest.importorskip("fht2sp_cli.native._kernel")
RULES = 64, 1, 22.5, 0.5, 12, 2, 8, 6, 12, 20


@pytest.mark.parametrize("options", [{}, {"find": "steps", "segments": True}])
def test_both_tracers_find_the_same(monkeypatch, rng, options):
    board = kinds.slanted_chessboard(rng)[0][400:550, 400:600]
    for image in kinds.photographs()["camera"][250:450, 200:400], scenes.scene(4)[0], board:
        monkeypatch.delenv("FHT2SP_KERNEL", raising=False)
        compiled = find_lines(image, **options)
        monkeypatch.setenv("FHT2SP_KERNEL", "numpy")
        np.testing.assert_allclose(find_lines(image, **options), compiled, atol=2e-4)
        assert len(compiled) >= 5


def test_any_marks_and_seeds_stay_in_bounds(rng):
    runs = 0
    for _ in range(60):
        height, width = rng.integers(1, 90, 2)
        marks = rng.integers(0, 256, (height, width, 4), np.uint8)
        marks[..., 0] = np.where(rng.random((height, width)) < 0.7, rng.choice([1, 61, 30]), marks[..., 0])
        marks[..., 3] %= 2
        seeds = np.column_stack([rng.integers(0, 2, 99), *rng.integers(-9, 99, (2, 99)), rng.normal(size=99)])
        seeds.flat[rng.integers(seeds.size, size=9)] = rng.choice([np.nan, np.inf, -1e300], 9)
        found = np.frombuffer(c_kernel.trace(marks.reshape(height, -1), seeds, (*RULES[:-1], 0))).reshape(-1, 6)
        assert (np.abs(found[:, :4]) < 200).all()
        runs += len(found)
    assert runs > 20


def test_bad_arrays_are_refused():
    for marks, seeds in [((4, 7), (1, 4)), ((4, 8), (1, 3))]:
        with pytest.raises(ValueError, match="wrong shape"):
            c_kernel.trace(np.zeros(marks, np.uint8), np.zeros(seeds), RULES)

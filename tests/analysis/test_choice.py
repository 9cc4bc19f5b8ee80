"""`--max-error`, against a search through every candidate."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest

from fht2sp_cli import transform
from fht2sp_cli.analysis.choice import ErrorTarget, candidate_sides
from fht2sp_cli.analysis.complexity import fused_additions
from fht2sp_cli.analysis.error import measure
from fht2sp_cli.errors import UsageError
from fht2sp_cli.patterns.method import Method


@pytest.mark.parametrize("width", [1, 2, 3, 5, 17, 20, 64, 100, 256, 333])
def test_no_candidate_that_suffices_is_cheaper(width):
    squares = [Method(superpixel=(side, side, side // 2)) for side in candidate_sides(width)]
    candidates = [method.patterns(width) for method in (Method("fht2dt"), Method("asd2"), *squares)]
    for limit in {max(measure(patterns).max_error, 0.5) for patterns in candidates}:
        enough = [patterns for patterns in candidates if measure(patterns).max_error <= limit]
        chosen = ErrorTarget(limit).at(width).patterns(width)
        assert chosen in enough
        assert fused_additions(chosen) == min(map(fused_additions, enough))


@pytest.mark.parametrize(
    ("limit", "algorithm", "side"),
    [(2, "fht2dt", None), (1, "fht2sp", 3), (0.9, "fht2sp", 5), (0.71, "fht2sp", 7), (0.5, "asd2", None)],
)
def test_choices_at_1024(cli, limit, algorithm, side):
    (row,) = json.loads(cli("error", "--n", 1024, "--max-error", limit, "--format", "json").stdout)
    assert (row["algorithm"], row["sp_w"]) == (algorithm, side)
    assert row["max_error"] <= limit


def test_the_transform_uses_the_choice(cli, rng):
    image = rng.integers(0, 256, (9, 256), np.uint8)
    np.save("in.npy", image)
    cli("transform", "in.npy", "out.npy", "--max-error", 0.85, "--report", "report.json")
    np.testing.assert_array_equal(np.load("out.npy"), transform(image, superpixel=(3, 3, 1)))
    assert round(json.loads(Path("report.json").read_text())["max_error"], 4) == 0.8471


@pytest.mark.parametrize("limit", [0.4999, 0, -1, math.nan])
def test_below_one_half_is_explained(cli, limit):
    with pytest.raises(UsageError, match="midway between two pixels"):
        ErrorTarget(limit)
    assert "--max-error" in cli("error", "--n", 8, "--max-error", limit, status=2).stderr


def test_a_target_can_be_sent_to_a_worker():
    target = pickle.loads(pickle.dumps(ErrorTarget(0.75)))
    assert {target} == {ErrorTarget(0.75)}
    assert target.as_options() == {"max_error": 0.75}

"""The package, built and run outside the checkout, with and without a compiler."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest

from fht2sp_cli import transform

ROOT = Path(__file__).parents[1]


def run(*command, cwd, **env):
    done = subprocess.run(command, cwd=cwd, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    source = tmp_path_factory.mktemp("build") / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "*.so", "*.egg-info", "build", "dist", "out"))
    run(sys.executable, "-m", "build", "--sdist", "--no-isolation", cwd=source)
    return next(source.glob("dist/*.tar.gz"))


@pytest.mark.parametrize("compiler", [True, False])
def test_installs_from_the_sdist(sdist, tmp_path, compiler):
    if compiler and not shutil.which("cc"):
        pytest.skip("no C compiler")
    install = ["install", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--target", "site"]
    run(sys.executable, "-m", "pip", *install, sdist, cwd=tmp_path, **({} if compiler else {"CC": "false"}))

    # Without `site`, an editable install of the checkout cannot stand in for anything that is missing.
    command = sys.executable, "-S", "site/bin/fht2sp"
    paths = os.pathsep.join([str(tmp_path / "site"), str(Path(np.__file__).parents[1])])
    assert ("native" in run(*command, "--version", cwd=tmp_path, PYTHONPATH=paths).stdout) == compiler
    sample = ROOT / "samples/phantom.png"
    done = run(*command, "transform", sample, "out.npy", cwd=tmp_path, PYTHONPATH=paths)
    assert ("slow NumPy kernel" in done.stderr) != compiler
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), transform(iio.imread(sample)))

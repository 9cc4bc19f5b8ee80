"""The package, built and run outside the checkout, with and without a compiler."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest

from fht2sp_cli import native, transform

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


@pytest.mark.parametrize(("compiler", "wanted"), [("gcc", False), ("false", True), ("no-such-compiler", True)])
def test_zig_is_fetched_only_where_no_compiler_works(sdist, compiler, wanted):
    script = "from setuptools import build_meta; print(build_meta.get_requires_for_build_wheel())"
    needs = run(sys.executable, "-c", script, cwd=sdist.parents[1], CC=compiler).stdout.splitlines()[-1]
    assert ("ziglang" in needs) == wanted


@pytest.mark.parametrize("compiler", ["gcc", "clang", "zig", "none"])
def test_installs_from_the_sdist_and_does_every_job(sdist, tmp_path, compiler):
    if compiler in ("gcc", "clang") and not shutil.which(compiler):
        pytest.skip(f"no {compiler}")
    if compiler == "zig":
        pytest.importorskip("ziglang")
    settings = {"zig": {"PATH": str(tmp_path), "CC": ""}, "none": {"CC": "false", "FHT2SP_NO_ZIG": "1"}}
    install = ["install", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--target", "site"]
    run(sys.executable, "-m", "pip", *install, sdist, cwd=tmp_path, **settings.get(compiler, {"CC": compiler}))

    def command(*arguments):
        """Without `site`, an editable install of the checkout cannot stand in for anything that is missing."""
        paths = os.pathsep.join([str(tmp_path / "site"), str(Path(np.__file__).parents[1])])
        return run(sys.executable, "-S", "site/bin/fht2sp", *arguments, cwd=tmp_path, PYTHONPATH=paths)

    def table(name, sample):
        return json.loads(command(name, ROOT / "samples" / sample, "--format", "json").stdout)

    assert ("numpy" if compiler == "none" else f"native {native.AVAILABLE[0]}") in command("--version").stdout
    iio.imwrite(tmp_path / "in.png", image := iio.imread(ROOT / "samples/phantom.png")[::5, ::5])
    command("transform", "in.png", "all.npz", "--quadrant", "all", "--no-wrap")
    np.testing.assert_array_equal(np.load(tmp_path / "all.npz")["0-45"], transform(image, wrap=False))
    command("invert", "all.npz", "back.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "back.npy"), image)
    command("sinogram", "in.png", "views.tiff")
    command("reconstruct", "views.tiff", "slice.npy")
    assert np.load(tmp_path / "slice.npy").mean() == pytest.approx(image.mean(), rel=0.01)
    assert len(table("lines", "lines.png")) == 5
    assert table("skew", "page.png")[0]["angle_deg"] == pytest.approx(3.5, abs=0.05)

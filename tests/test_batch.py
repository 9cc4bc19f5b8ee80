"""`fht2sp batch`, here and on a real Dask cluster of processes on loopback."""

import csv
import json
import socket
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from processes import HAS_PROC, peak_anonymous_memory, wait_until

from fht2sp_cli import transform
from fht2sp_cli.batch import tasks


def make_images(folder, rng, names, shape=(20, 30)):
    folder.mkdir(exist_ok=True)
    images = {name: rng.integers(0, 256, shape, np.uint8) for name in names}
    for name, image in images.items():
        (folder / name).write_bytes(iio.imwrite("<bytes>", image, extension=".png", compress_level=0))
    return images


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*") if not path.name.startswith(".")}


def test_a_folder_gives_what_transform_gives(cli, tmp_path, rng):
    images = make_images(tmp_path / "in", rng, ["a.png", "b [1]?.PNG", "снимок.v2.png"])
    make_images(tmp_path / "in", rng, [".hidden.png", "notes.txt"])
    flags = ["--lambda", "1/4", "--quadrant", "45-90", "--no-wrap", "--invert"]
    assert "3 written, 0 skipped, 0 failed" in cli("batch", "in", "--out-dir", "new/out", "--jobs", 3, *flags).stderr
    assert sorted(contents(tmp_path / "new/out")) == ["a.tiff", "b [1]?.tiff", "снимок.v2.tiff"]
    cli("transform", "in/a.png", "one.tiff", *flags)
    assert Path("one.tiff").read_bytes() == Path("new/out/a.tiff").read_bytes()
    expected = transform(255 - images["a.png"], lam=0.25, quadrant="45-90", wrap=False)
    np.testing.assert_array_equal(tifffile.imread("new/out/a.tiff"), expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_lists(cli, tmp_path, rng, encoding):
    make_images(tmp_path, rng, ["é 1.png", "scan.001", "scan.002"])
    Path("list.txt").write_bytes("é 1.png\r\n\r\nscan.001\r\n./scan.001\r\n".encode(encoding))
    cli("batch", "scan.002", "--from-file", "list.txt", "--out-dir", "out", "--suffix", "npy")
    assert sorted(contents(tmp_path / "out")) == ["scan.001.npy", "scan.002.npy", "é 1.npy"]


@pytest.mark.parametrize("report", ["report.json", "out/report.csv"])
def test_bad_files_are_named_and_the_rest_go_on(cli, tmp_path, rng, report):
    make_images(tmp_path, rng, ["a.png", "z.png"])
    Path("cut.png").write_bytes(Path("a.png").read_bytes()[:100])
    np.save("huge.npy", np.full((2, 2), 2**63, np.uint64))
    names = ["a.png", "cut.png", "missing.png", "huge.npy", "z.png"]
    result = cli("batch", *names, "--out-dir", "out", "--report", report, status=1)
    assert [name in result.stderr for name in names] == [False, True, True, True, False]
    text = Path(report).read_text()
    rows = json.loads(text) if report.endswith("json") else list(csv.DictReader(text.splitlines()))
    assert [row["input"] for row in rows] == names
    assert [row["status"] for row in rows] == ["ok", "failed", "failed", "failed", "ok"]
    assert "cut short" in rows[1]["error"]
    assert 0.5 < float(rows[0]["max_error"]) < 1
    assert sorted(path.name for path in Path("out").glob("*.tiff")) == ["a.tiff", "z.tiff"]


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("in/a.png other/a.png --out-dir out", 2, "would both become out/a.tiff"),
        ("in --out-dir in --suffix .png", 2, "would overwrite the input"),
        ("in --out-dir out --report in/a.png", 2, "would overwrite the input"),
        ("in --out-dir other --report other/a.tiff", 2, "two outputs"),
        ("in --out-dir in/a.png", 1, "it is a file"),
        ("in --out-dir out --suffix .txt", 2, "--suffix"),
        ("in --out-dir out --suffix /../a.tiff", 2, "--suffix"),
        ("in --out-dir out --jobs 0", 2, "--jobs"),
        ("--out-dir out", 2, "no inputs"),
        ("- --out-dir out", 2, "--from-file -"),
        (". --out-dir out", 1, "no images"),
        ("--from-file missing.txt --out-dir out", 1, "missing.txt"),
    ],
)
def test_refusals_come_before_any_work(cli, tmp_path, rng, arguments, status, cause):
    make_images(tmp_path / "in", rng, ["0.png", "a.png"])
    make_images(tmp_path / "other", rng, ["a.png"])
    before = contents(tmp_path / "in")
    assert cause in cli("batch", *arguments.split(), status=status).stderr
    assert (contents(tmp_path / "in"), list(tmp_path.rglob("*.tiff"))) == (before, [])


def test_names_that_differ_in_case_collide_where_the_disk_ignores_case(cli, monkeypatch):
    monkeypatch.setattr(tasks, "_ignores_case", lambda folder: True)
    assert "would both become" in cli("batch", "a.png", "A.png", "--out-dir", "out", status=2).stderr


@pytest.mark.parametrize("suffix", [".tiff", ".npy", ".npz", ".png"])
def test_skip_existing_redoes_only_what_is_not_whole(cli, tmp_path, rng, suffix):
    make_images(tmp_path / "in", rng, ["whole.png", "cut.png", "empty.png", "gone.png"])
    arguments = ["batch", "in", "--out-dir", "out", "--suffix", suffix, "--skip-existing"]
    cli(*arguments)
    finished = contents(tmp_path / "out")
    Path(f"out/cut{suffix}").write_bytes(finished[f"cut{suffix}"][:-30])
    Path(f"out/empty{suffix}").write_bytes(b"")
    Path(f"out/gone{suffix}").unlink()
    result = cli(*arguments)
    assert "3 written, 1 skipped" in result.stderr
    assert "other options" not in result.stderr
    assert contents(tmp_path / "out") == finished
    assert ("made with other options" in cli(*arguments, "--no-wrap").stderr) == (suffix in (".tiff", ".npz"))


@pytest.mark.parametrize("suffix", [".tiff", "_hough.tiff"])
def test_a_batch_beside_its_inputs_resumes(cli, tmp_path, rng, suffix):
    make_images(tmp_path / "in", rng, ["a.png"])
    arguments = ["batch", "in", "--out-dir", "in", "--suffix", suffix, "--skip-existing"]
    cli(*arguments)
    make_images(tmp_path / "in", rng, ["b.png"])
    assert "1 written, 1 skipped" in cli(*arguments).stderr
    tifffile.imwrite(f"in/b{suffix}", np.ones((3, 3), np.uint8))  # a picture of the user's, not our output
    assert "would overwrite the input" in cli(*arguments, status=2).stderr


def test_a_killed_run_resumes(cli, start, tmp_path, rng):
    make_images(tmp_path / "in", rng, [f"{i}.png" for i in range(60)], (300, 300))
    process = start("batch", "in", "--out-dir", "out")
    wait_until(lambda: len(list(tmp_path.glob("out/*.tiff"))) >= 3, process)
    process.kill()
    process.wait()
    done = len(contents(tmp_path / "out"))
    assert f"{60 - done} written, {done} skipped" in cli("batch", "in", "--out-dir", "out", "--skip-existing").stderr
    cli("batch", "in", "--out-dir", "whole")
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")


@pytest.mark.skipif(not HAS_PROC, reason="needs /proc")
def test_jobs_share_the_budget_and_a_big_file_runs_alone(start, tmp_path, rng):
    make_images(tmp_path / "in", rng, [f"{i}.png" for i in range(8)], (5000, 1000))
    np.save(tmp_path / "in/wide.npy", np.zeros((2, 6000), np.uint8))
    process = start("batch", "in", "--out-dir", "out", "--jobs", 8, "--max-memory", "200M")
    assert peak_anonymous_memory(process) < 200
    assert b"9 written" in process.communicate()[1]


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's address and the processes: the scheduler, then two workers that nothing restarts."""
    distributed = pytest.importorskip("distributed")
    home = tmp_path / "cluster"  # not the client's folder, so that relative names would fail
    home.mkdir()
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", "scheduler.json"]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", "."]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *role, *common], cwd=home, stderr=subprocess.DEVNULL)
        for role in (["scheduler", "--port", "0"], worker, worker)
    ]
    try:
        with distributed.Client(scheduler_file=str(home / "scheduler.json"), timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_equals_a_local_run_even_if_a_worker_dies(cli, start, cluster, tmp_path, rng):
    address, (scheduler, worker, _) = cluster
    make_images(tmp_path / "in", rng, [f"{i}.png" for i in range(60)], (300, 400))
    (tmp_path / "in/bad.png").write_text("no picture")
    flags = ["in", "--lambda", "1/4", "--quadrant", "all"]
    cli("batch", *flags, "--out-dir", "local", status=1)

    process = start("batch", *flags, "--out-dir", "remote", "--scheduler", address, "--report", "-")
    wait_until(lambda: len(list(tmp_path.glob("remote/*.tiff"))) >= 5, process)
    worker.kill()
    assert len(list(tmp_path.glob("remote/*.tiff"))) < 60
    report, messages = process.communicate(timeout=120)
    assert process.returncode == 1
    assert [row["input"] for row in json.loads(report) if row["status"] != "ok"] == ["in/bad.png"]
    assert b"Traceback" not in messages
    assert contents(tmp_path / "remote") == contents(tmp_path / "local")

    process = start("batch", *flags, "--out-dir", "lost", "--scheduler", address)
    wait_until(lambda: list(tmp_path.glob("lost/*.tiff")), process)
    scheduler.kill()
    messages = process.communicate(timeout=120)[1]
    assert process.returncode == 1
    assert b"--skip-existing" in messages
    assert b"Traceback" not in messages


def test_scheduler_errors(cli, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("fht2sp_cli.batch.cluster._CONNECT_SECONDS", 0.3)
    arguments = ["batch", "a.png", "--out-dir", "out", "--scheduler"]
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        assert "no Dask scheduler" in cli(*arguments, f"127.0.0.1:{unanswered.getsockname()[1]}", status=1).stderr
    for address in ("", "127.0.0.1", "tcp://127.0.0.1:port"):
        assert "no scheduler address" in cli(*arguments, address, status=2).stderr
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "[cluster]" in cli(*arguments, "127.0.0.1:1", status=1).stderr
    assert not Path("out").exists()

"""Batches on a real Dask scheduler and workers, on loopback."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import tiling
from batches import (
    assert_as_in_one_process,
    assert_whole,
    await_tiles,
    large_scene,
    photographs,
    wait_until,
)
from distributed import Client
from scenes import SAMPLES

import msseg


class Cluster:
    def __init__(self, card):
        self.workers = []
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", card)
        wait_until(lambda: card.exists() and card.read_text().endswith("}"))
        self.address = json.loads(card.read_text())["address"]

    def add_worker(self, *words, **environment):
        words = ("worker", self.address, "--nthreads", "1", "--no-nanny", *words)
        self.workers.append(self._start(*words, **environment))
        return self.workers[-1]

    def remove_workers(self):
        while self.workers:
            with self.workers.pop() as worker:  # waits for it
                worker.kill()

    def close(self):
        self.remove_workers()
        with self.scheduler:
            self.scheduler.kill()

    def _start(self, *words, **environment):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *words, *local]
        environment = os.environ | environment
        return subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd="/", env=environment)


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    with contextlib.closing(Cluster(tmp_path_factory.mktemp("dask") / "card.json")) as started:
        yield started


@pytest.fixture
def cluster(shared_cluster):
    """A scheduler without workers."""
    yield shared_cluster
    shared_cluster.remove_workers()


@pytest.fixture
def own_cluster(workdir):
    """For a test that kills the scheduler."""
    with contextlib.closing(Cluster(workdir / "card.json")) as started:
        yield started


def test_a_cluster_gives_the_local_results_though_a_worker_is_killed(spawn, own_cluster):
    address, scheduler = own_cluster.address, own_cluster.scheduler
    workers = [own_cluster.add_worker() for _ in range(2)]
    photographs(8)
    Path("in/bad.png").touch()
    process = spawn("segment", "in", "--scheduler", address)
    for _ in range(2):
        process.stdout.readline()
    workers[0].kill()
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 1
    assert "in/bad.png: " in errors
    assert ", 1 failed" in errors
    assert_whole("msseg-out", 8)

    shutil.rmtree("msseg-out")
    process = spawn("segment", "in", "--scheduler", address, "-q")
    process.stdout.readline()
    scheduler.kill()
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 1
    assert "lost the scheduler" in errors
    assert "Traceback" not in errors


def test_the_tiles_of_one_image_are_shared_though_a_worker_is_killed(spawn, cluster):
    from distributed import Client

    tests = str(Path(tiling.__file__).parent)
    workers = [cluster.add_worker("--preload", "tiling", PYTHONPATH=tests) for _ in range(2)]
    large_scene()
    words = "large.tif", "--mean-size", 60, "--save", "table,polygons"
    with Client(cluster.address) as client:
        client.wait_for_workers(2, timeout=120)
        process = spawn(
            "segment", *words, "-q", "--scheduler", cluster.address, program=[tiling.__file__]
        )
        await_tiles("merge")
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    workers[0].kill()
    assert min(counts.values()) > 5
    assert (process.communicate(timeout=200)[1], process.returncode) == ("", 0)
    assert_as_in_one_process()


def test_a_cluster_takes_a_volume(run, cluster):
    cluster.add_worker()
    stack = SAMPLES / "stack/drawn-nuclei.tif"
    words = "--along", "z", "--objects", "auto", "-q", "--scheduler", cluster.address
    assert run("segment", stack, *words).exit_code == 0
    local = msseg.segment(stack, along="z", objects="auto").labels
    assert np.array_equal(tifffile.imread("msseg-out/drawn-nuclei.labels.tif"), local)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"__init__.py": "raise ModuleNotFoundError('no msseg here')"}, "no msseg here"),
        ({"__init__.py": "", "version.py": "__version__ = '0.0.1'"}, "has msseg 0.0.1"),
    ],
)
def test_a_worker_without_this_msseg_is_named_and_stays_up(files, cause, run, cluster, workdir):
    from distributed import Client

    Path("other/msseg").mkdir(parents=True)
    for name, text in files.items():
        Path("other/msseg", name).write_text(text)
    cluster.add_worker("--name", "bare", PYTHONPATH=str(workdir / "other"))
    photographs(3)
    done = run("segment", "in", "--scheduler", cluster.address, "-q")
    [line] = done.stderr.splitlines()
    assert done.exit_code == 1
    assert "the worker bare at tcp://127.0.0.1:" in line and cause in line
    with Client(cluster.address) as client:
        assert client.submit(abs, -3).result(timeout=30) == 3


def test_workers_that_do_not_share_the_output_folder(run, cluster, workdir):
    """The worker's own disk is simulated by sending its files to another folder."""
    Path("elsewhere.py").write_text(f"""
from pathlib import Path
from msseg.results import saving
commit = saving.commit
far = Path({str(workdir / "far")!r})
saving.commit = lambda place, *rest, to=commit: to(place._replace(folder=far), *rest)
""")
    cluster.add_worker("--preload", workdir / "elsewhere.py")
    photographs(3)
    done = run("segment", "in", "--scheduler", cluster.address, "-q")
    lines, errors = done.stdout, done.stderr
    assert (done.exit_code, lines, errors.count("\n")) == (1, "", 1), errors
    assert "it is not here; give an --out that the workers share" in errors


def test_a_worker_without_the_geo_extra_is_named_once_that_matters(run, cluster, workdir):
    Path("bare.py").write_text("import sys; sys.modules['rasterio'] = None")
    cluster.add_worker("--name", "bare", "--preload", workdir / "bare.py")
    assert run("segment", "scene.png", "-b", 20, "--scheduler", cluster.address).exit_code == 0
    scene = next(SAMPLES.glob("itaipu/*.tif"))
    words = "--mean-size", 2000, "--save", "polygons", "--scheduler", cluster.address, "-q"
    done = run("segment", scene, *words)
    [line] = done.stderr.splitlines()
    assert done.exit_code == 1 and "the worker bare at" in line and "lacks rasterio" in line
    assert not list(Path("msseg-out").glob("*.geojson"))


def test_workers_that_pause_at_their_memory_limit_are_named(run, cluster, monkeypatch):
    monkeypatch.setattr("msseg.pipeline.dask._RECOUNT_SECONDS", 0.3)
    cluster.add_worker("--memory-limit", "20MB")
    with Client(cluster.address) as client:
        wait_until(
            lambda: "paused" in client.run(lambda dask_worker: dask_worker.status.name).values()
        )
    done = run("segment", "scene.png", "--scheduler", cluster.address)
    assert done.exit_code == 1 and "--memory-limit" in done.stderr.splitlines()[-1]

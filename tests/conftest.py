import contextlib
import gc
import importlib
import os
import pkgutil
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings
from PIL import Image
from scenes import shapes

import msseg
from msseg.cli import main
from msseg.pipeline import processes
from msseg.runtime import cache, jit

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Give each parallel worker one core. Tests of threads and processes ask for `jobs`."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # the workers inherit this
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        number = int(config.workerinput["workerid"].removeprefix("gw"))
        os.sched_setaffinity(0, {cores[number % len(cores)]})


def pytest_collection_finish():
    # Hypothesis also draws the constants of whichever of our modules are loaded. Unless all are,
    # the examples depend on which tests a worker ran before, in spite of the seed.
    for module in pkgutil.walk_packages(msseg.__path__, "msseg."):
        with contextlib.suppress(ImportError):  # of an extra
            importlib.import_module(module.name)
    # Spare the garbage collector its scans of all the libraries, which slow each compilation.
    gc.freeze()
    gc.set_threshold(500_000)


@pytest.fixture(autouse=True)
def silent_compiler(monkeypatch):
    """A command that ran in this process leaves its listener behind."""
    monkeypatch.setattr(cache, "listener", None)
    monkeypatch.setattr(cache, "progress_listener", None)


@pytest.fixture(autouse=True)
def no_safety_net(monkeypatch):
    """A loop that cannot be kept would pass its tests, and compile on every user's every run."""

    def fail(kernel, cause, *_):
        pytest.fail(f"{kernel.name} cannot be kept: {cause}")

    monkeypatch.setattr(jit.Kernel, "_fall_back", fail)


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    """An empty current folder but for scene.png."""
    monkeypatch.chdir(tmp_path)
    Image.fromarray(shapes()[0]).save("scene.png")
    return tmp_path


@pytest.fixture
def run(workdir, monkeypatch):
    """Run the command within this process."""
    # The command forks its workers. Here pytest's own idle thread would make it start new ones.
    monkeypatch.setattr(processes, "_can_fork", lambda: sys.platform == "linux")
    return lambda *words: CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


@pytest.fixture
def spawn(workdir):
    """Start the command as a process group of its own, as a shell would."""
    started = []

    def start(*words, program=("-m", "msseg"), **options):
        command = [sys.executable, *program, *map(str, words)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        # A shell's background job ignores Ctrl-C, and a child would inherit that.
        usual = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            started.append(subprocess.Popen(command, start_new_session=True, **pipes | options))
        finally:
            signal.signal(signal.SIGINT, usual)
        return started[-1]

    yield start
    for process in started:
        process.kill()
        with process:  # closes its pipes, and waits
            pass

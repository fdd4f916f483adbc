import subprocess
import sys

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings
from numba.core.dispatcher import Dispatcher
from PIL import Image
from scenes import shapes

from msseg.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    """An empty current folder but for scene.png."""
    monkeypatch.chdir(tmp_path)
    Image.fromarray(shapes()[0]).save("scene.png")
    return tmp_path


@pytest.fixture
def run(workdir):
    """Run the command within this process."""
    return lambda *words: CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


@pytest.fixture
def spawn(workdir):
    """Start the command as a process group of its own, as a shell would."""
    started = []

    def start(*words, **options):
        command = [sys.executable, "-m", "msseg", *map(str, words)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, start_new_session=True, **pipes | options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture(scope="session", autouse=True)
def one_signature_each():
    """Processes can share a cold cache only while no compiled function has two signatures."""
    yield
    for name, module in list(sys.modules.items()):
        for value in vars(module).values() if name.startswith("msseg.") else ():
            if isinstance(value, Dispatcher) and not value.targetoptions.get("no_cpython_wrapper"):
                assert len(value.signatures) <= 1, value

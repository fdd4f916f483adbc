"""Output folders and streams that fail. Permissions are simulated, since root has them all."""

import errno
import fcntl
import os
import resource
import tempfile
from pathlib import Path

import pytest
from batches import photographs

import msseg
from msseg.pipeline import execution
from msseg.results.folder import ignores_case


def failing(number):
    def fail(*arguments, **options):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("number", [errno.EACCES, errno.EROFS, errno.ENOSPC])
def test_a_folder_that_cannot_be_written_fails_before_the_work(number, run, monkeypatch):
    run("segment", "scene.png", "-b", 20)
    monkeypatch.setattr(tempfile, "TemporaryFile", failing(number))
    monkeypatch.setattr(execution, "segment_and_save", failing(errno.EIO))
    assert run("segment", "scene.png", "-b", 20).exit_code == 0  # nothing need be written
    cause = os.strerror(number).lower()
    assert (
        run("segment", "scene.png").stderr
        == f"msseg: scene.png: cannot write to msseg-out: {cause}\n"
    )


def test_a_batch_with_nowhere_to_write_says_so_once(run):
    photographs(6)
    done = run("segment", "in", "-o", "scene.png/out")
    assert done.exit_code == 1
    assert done.stderr == "msseg: cannot write to scene.png/out: not a directory\n"


def test_one_bad_subfolder_does_not_stop_the_rest(run):
    photographs(2)
    Path("in/a").mkdir()
    Path("scene.png").rename("in/a/scene.png")
    Path("msseg-out").mkdir()
    Path("msseg-out/a").write_text("in the way")
    assert "2 segmented, 0 already done, 1 failed" in run("segment", "in", "-b", 20).stderr


def test_a_batch_stops_when_the_disk_is_full(spawn):
    photographs(8)
    limit = (20_000, 20_000)  # bytes a file
    process = spawn(
        *("segment", "in", "-q"),
        program=("-B", "-m", "msseg"),  # or Python would leave bytecode that the limit cut short
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit),
    )
    first, second = process.communicate()[1].splitlines()
    assert process.returncode == 1
    assert "cannot write to msseg-out" in first and "stopped; make room" in second
    assert not list(Path("msseg-out").iterdir())


@pytest.mark.parametrize("refused", [os.O_RDWR, -1], ids=["mode 644", "mode 600"])
def test_another_users_lock_is_no_obstacle(refused, run, monkeypatch):
    Path("msseg-out").mkdir()
    Path("msseg-out/.msseg-lock").touch()
    usual = os.open

    def guarded(path, flags, *rest, **named):
        denied = str(path).endswith(".msseg-lock") and (flags | 1) & refused
        return failing(errno.EACCES)() if denied else usual(path, flags, *rest, **named)

    monkeypatch.setattr(os, "open", guarded)
    assert run("segment", "scene.png", "-b", 20).exit_code == 0


def test_a_file_system_without_locks_keeps_no_lock_file(run, monkeypatch):
    msseg.segment("scene.png", bandwidths=20)  # so that nothing is left to compile
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOSYS))
    assert run("segment", "scene.png", "-b", 20).exit_code == 0
    assert len(list(Path("msseg-out").iterdir())) == 6


@pytest.mark.parametrize("pattern", ["*", "*.json", "*.tif", "*.csv"])
@pytest.mark.parametrize("zeros", [0, 5000])
def test_what_a_power_cut_leaves_is_redone(pattern, zeros, run):
    command = ("segment", "scene.png", "-b", 20, "--save", "table")
    run(*command)
    for path in Path("msseg-out").glob(pattern):
        path.write_bytes(bytes(zeros))
    again = run(*command)
    assert again.exit_code == 0 and "already done" not in again.stdout
    assert "already done" in run(*command).stdout


def test_the_probe_for_case_agrees_with_the_disk(workdir):
    assert ignores_case(Path("not/yet")) == Path("SCENE.PNG").exists()
    assert [path.name for path in workdir.iterdir()] == ["scene.png"]


@pytest.mark.parametrize("closed", [(1,), (2,), (0, 1, 2)])
def test_closed_streams_do_not_stop_the_work(closed, spawn):
    photographs(2)
    process = spawn("segment", "in", "-b", 20, preexec_fn=lambda: list(map(os.close, closed)))
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 0 and len(list(Path("msseg-out").glob("*.json"))) == 2


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize(
    "words", [("segment", "scene.png", "-q"), ("evaluate", "scene.png", "scene.png"), ("--help",)]
)
def test_a_full_stdout_gets_one_line(words, spawn):
    with open("/dev/full", "w") as full:
        process = spawn(*words, stdout=full)
    assert process.communicate()[1] == "msseg: cannot write to stdout: no space left on device\n"
    assert process.returncode == 1

"""`msseg segment` on one image: options, messages, reuse and what is never overwritten."""

import errno
import json
import os
import pty
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import shapes

import msseg
from msseg.options import tiling as memory
from msseg.options.settings import Settings
from msseg.results import record


def status(done):
    return json.loads(done.stdout)["status"]


def listing(folder="msseg-out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_the_command_gives_what_the_function_gives(run):
    Image.fromarray(np.uint8(np.indices((64, 96))[1] > 9)).save("mask.png")
    done = run(
        *shlex.split(
            "segment scene.png -b xy=5:15:3 -b 20 --domains xy,c --mask mask.png --range 0:300 -j 1"
        )
    )
    expected = msseg.segment(
        "scene.png",
        bandwidths="xy=5:15:3 rgb=20",
        domains="xy,rgb",
        mask="mask.png",
        range=(0, 300),
    )
    assert done.exit_code == 0
    assert done.stdout.startswith(f"scene.png: {expected.clusters} clusters, ")
    assert done.stdout.endswith(" s -> msseg-out/scene.*\n")
    assert np.array_equal(msseg.load("msseg-out/scene.json").modes, expected.modes, equal_nan=True)


def test_what_was_chosen_can_be_passed_back(run):
    tifffile.imwrite("deep.tif", shapes()[0].astype(np.int16) - 300, photometric="rgb")
    chosen = run("segment", "deep.tif", "--regions", "4").stderr.split(": chose ")[1]
    again = run("segment", "deep.tif", "--regions", "4", "-o", "again", *shlex.split(chosen))
    assert "chose" not in again.stderr
    assert listing("again")["deep.labels.tif"] == listing()["deep.labels.tif"]


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("-b 10,20", "10:30:9"),
        ("--domains xz", "--along z"),
        ("--domains xq", "x, y, red, green, blue"),
        ("--domains x,,y", "xy,rgb"),
        ("--regions some", "auto"),
        ("--save tables", "table, polygons"),
        ("--range 9", "0:4095"),
        ("-j 0", "such as 4"),
        ("--kernel box", "gaussian"),
        ("--mask gone.png", "gone.png"),
        ("-o scene.png", "is a file"),
        ("--out=", "is empty"),
        ("-b xy=3:9:5 --domains xy,c9", "channel c9"),
        ("-b xy=3:9:5 -b rgb=10:30:9 --domains xyrgb", "lists of 5 and 9"),
        ("-j 2 --scheduler tcp://127.0.0.1:1", "--nthreads"),
    ],
)
def test_wrong_usage(run, words, hint):
    done = run("segment", "scene.png", *words.split())
    assert done.exit_code == 2
    assert hint in done.stderr
    assert not Path("msseg-out").exists()


@pytest.mark.parametrize("name", ["gone.png", "empty.png", "new\nline.png", "pipe.png", "nothing"])
def test_a_bad_input_gets_one_line(run, name):
    Path("empty.png").touch()
    Path("new\nline.png").write_text("<html>")
    os.mkfifo("pipe.png")
    Path("nothing").mkdir()
    done = run("segment", name)
    assert (done.exit_code, done.stdout) == (1, "")
    [line] = done.stderr.splitlines()
    assert line.startswith(f"msseg: {name}: ".replace("\n", "\\n"))
    assert not Path("msseg-out").exists()


@pytest.mark.parametrize(
    "name",
    ["été 写真 (1).png", "-dash.png", "[a]*.png", os.fsdecode(b"caf\xe9.png"), "x" * 235 + ".png"],
)
def test_odd_names(run, name):
    shutil.copy("scene.png", name)
    assert run("segment", "--", name).exit_code == 0
    assert status(run("segment", "--json", "--", name)) == "reused"
    assert msseg.load(Path("msseg-out", name).with_suffix(".json")).clusters > 1


def test_frames_get_a_notice_unless_quiet(run):
    Image.open("scene.png").save(
        "two.tif", save_all=True, append_images=[Image.new("RGB", (96, 64))]
    )
    assert "2 frames" in run("segment", "two.tif").stderr
    assert run("segment", "two.tif", "-q", "--force").stderr == ""
    assert "1 cluster," in run("segment", "two.tif", "--frame", "1", "--force").stdout


def test_too_little_memory_is_seen_from_the_header(run, monkeypatch):
    monkeypatch.setattr(memory, "fits_in_memory", lambda needed: needed <= 100_000)
    done = run("segment", "scene.png")
    assert done.exit_code == 1
    assert "scene.png: 96 x 64 pixels need about" in done.stderr


def test_reuse_needs_the_same_content_settings_mask_version_and_files(run, monkeypatch):
    def again(*words):
        return status(run("segment", "scene.png", "--json", "--mask", "mask.png", *words))

    Image.new("L", (96, 64), 1).save("mask.png")
    assert [again(), again(), again("--force"), again("-j", "1")] == [
        "done",
        "reused",
        "done",
        "reused",
    ]
    assert [again("--save", "table"), again()] == ["done", "reused"]
    assert [again("-b", "20"), again()] == ["done", "done"]
    assert not Path("msseg-out/scene.table.csv").exists()
    for change in [
        lambda: Image.open("scene.png").rotate(180).save("scene.png"),
        lambda: Image.new("L", (96, 64), 2).save("mask.png"),
        lambda: monkeypatch.setattr(record, "__version__", "99"),
        lambda: Path("msseg-out/scene.overview.png").unlink(),
        lambda: Path("msseg-out/scene.labels.tif").write_bytes(b""),
        lambda: Path("msseg-out/scene.json").write_text("{"),
        lambda: Path("msseg-out/scene.json").unlink(),
    ]:
        change()
        assert [again(), again()] == ["done", "reused"]


def test_another_inputs_result_needs_force(run):
    Path("other").mkdir()
    Image.open("scene.png").rotate(180).save("other/scene.png")
    run("segment", "scene.png")
    before, done = listing(), run("segment", "other/scene.png")
    assert done.exit_code == 1
    assert "result of another input" in done.stderr
    assert listing() == before
    assert status(run("segment", "other/scene.png", "--force", "--json")) == "done"


def test_the_users_own_files_are_kept(run):
    shutil.copy("scene.png", "scene.segmented.png")
    before = listing(".")
    assert "is not msseg's" in run("segment", "scene.png", "-o", ".").stderr
    assert (
        "is an input"
        in run("segment", "scene.png", "-o", ".", "--force", "--mask", "scene.segmented.png").stderr
    )
    assert listing(".") == before
    assert (
        "would overwrite the input"
        in run("segment", "scene.png", "scene.segmented.png", "-o", ".", "--force").stderr
    )
    assert listing(".")["scene.segmented.png"] == before["scene.segmented.png"]


def test_a_full_disk_leaves_the_old_result_whole(run, monkeypatch):
    run("segment", "scene.png")
    before, write, calls = listing(), Path.write_bytes, []

    def fill_up(path, data):
        calls.append(write(path, data[:99]))
        if len(calls) == 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    done = run("segment", "scene.png", "-b", "20")
    assert done.exit_code == 1
    assert done.stderr == "msseg: scene.png: cannot write to msseg-out: no space left on device\n"
    assert listing() == before


def test_a_bar_shows_on_a_terminal(spawn):
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    process = spawn(
        "segment", "scene.png", stderr=theirs, env=os.environ | {"TQDM_MININTERVAL": "0"}
    )
    assert process.wait() == 0
    shown = os.read(ours, 1 << 16).decode(errors="replace")
    assert "domain x, scale 2" in shown
    assert "/46, " in shown
    assert " left" in shown


def test_a_first_run_shows_its_compiling_on_a_bar(workdir):
    import termios

    first_run = """
from msseg.cli.console import Console
from msseg.runtime import cache, indexing, jit
cache.progress_listener = Console(as_json=False, quiet=False).compiling
jit.compile_ahead([indexing.flatten], cores=2)
"""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    environment = os.environ | {"TQDM_MININTERVAL": "0", "NUMBA_CACHE_DIR": "cache"}
    subprocess.run([sys.executable, "-c", first_run], stderr=theirs, env=environment, check=True)
    shown = os.read(ours, 1 << 16).decode(errors="replace")
    assert "compiling" in shown and "2/3" in shown
    assert len(list(workdir.rglob("*.code"))) == 3


def test_help_version_and_completion_need_no_heavy_import(run, spawn):
    assert "msseg segment img.png --bandwidths 10:30:9" in run("segment", "--help").stdout
    assert run("--version").stdout == f"msseg {msseg.__version__}\n"
    words = {
        "_MSSEG_COMPLETE": "bash_complete",
        "COMP_WORDS": "msseg segment --kernel e",
        "COMP_CWORD": "3",
    }
    assert spawn(env=os.environ | words).communicate()[0] == "plain,epanechnikov\n"
    code = "import sys, msseg.cli.running; assert not {'numpy', 'numba', 'PIL'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_result_cut_in_python_does_not_stand_in_for_the_first(run):
    msseg.segment("scene.png", regions=4).save("msseg-out", "scene")
    assert status(run("segment", "scene.png", "--regions", "4", "--json")) == "reused"
    msseg.load("msseg-out/scene.json").cut(2).save("msseg-out", "scene")
    assert "4 regions" in run("segment", "scene.png", "--regions", "4").stdout


@pytest.mark.parametrize("suffix", ["labels.tif", "table.csv"])
def test_an_edited_output_needs_force(run, suffix):
    words, path = ("segment", "scene.png", "--save", "table"), Path(f"msseg-out/scene.{suffix}")
    run(*words)
    if suffix == "labels.tif":
        tifffile.imwrite(path, tifffile.imread(path) + 1)
    else:
        path.write_text(path.read_text() + "a note")
    before = listing()
    assert "was edited" in run(*words).stderr
    assert listing() == before
    assert run(*words, "--force").exit_code == 0


@pytest.mark.parametrize(
    "words",
    [
        "--regions 3 --mean-size 50",
        "--objects auto --regions 3",
        "--objects auto --selection steady",
        "--objects auto --save hierarchy",
        "--mean-size 50 --min-size 60",
        "--scheduler tcp://127.0.0.1:1 --jobs 2",
    ],
)
def test_options_that_clash_get_one_line(run, words):
    done = run("segment", "scene.png", *words.split())
    assert (done.exit_code, done.stderr[:7], done.stderr.count("\n")) == (2, "msseg: ", 1)


@pytest.mark.parametrize("from_python", [False, True])
def test_adding_a_file_keeps_the_saved_hierarchy_and_confidence(run, from_python):
    for extras in ("hierarchy,confidence", "table"):
        if from_python:
            msseg.segment_file("scene.png", "msseg-out", save=extras, bandwidths="10:30:3")
        else:
            run("segment", "scene.png", "-b", "10:30:3", "--save", extras)
    loaded = msseg.load("msseg-out/scene.json")
    assert loaded.cut(3).clusters == 3
    assert loaded.confidence.shape == (64, 96, 5)


def test_words_are_taken_in_any_case(run):
    words = "--save", "Table", "--frame", "ALL", "--regions", "Auto", "--kernel", "Gaussian"
    assert run("segment", "scene.png", *words).exit_code == 0
    assert any(name.endswith(".table.csv") for name in listing())
    assert Settings(objects="auto", along="Z", grow="3px") == Settings(
        objects="auto", along="z", grow=3
    )


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("--along z --along t", ["--along is given 2 times"]),
        ("--pixel-size 1,5um", ["1.5um", "1um,5um"]),
    ],
)
def test_what_could_mean_two_things_is_refused(words, advice, run):
    done = run("segment", "scene.png", *words.split())
    assert done.exit_code == 2 and all(each in done.stderr for each in advice)


def test_only_a_command_without_options_names_the_other_uses(run):
    def hints(*words):
        return [line for line in run("segment", *words).stderr.splitlines() if "--objects" in line]

    (hint,) = hints("scene.png", "-o", "out")
    assert "--regions auto" in hint and "--mean-size" in hint
    assert hints("scene.png", "-b", "auto") == hints("scene.png", "-q") == hints("gone.png") == []


def test_the_hint_of_tiny_bandwidths_is_said_once(run):
    Image.fromarray(np.tile(shapes()[0][:2], (1, 20, 1))).save("long.png")
    assert run("segment", "long.png", "-b", 12).stderr.count("add -b xy=2.5%") == 1

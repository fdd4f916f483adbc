"""What `msseg view` writes, and what it leaves alone."""

import contextlib
import json
import os
import re
import shlex
import shutil
import webbrowser
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import shapes

import msseg

PAGE, ASSETS = Path("msseg-out/index.html"), Path("msseg-out/.msseg-view")


@pytest.fixture(autouse=True)
def result(run):
    run("segment", "scene.png", "-b", 20)


def cards():
    listed = re.search(r'application/json">(.*)</script>', PAGE.read_text("utf-8"))[1]
    return {card["name"]: card for card in json.loads(listed)["cards"]}


def test_it_opens_the_page_unless_told_not_to(run, monkeypatch):
    opened = []
    monkeypatch.setattr(webbrowser, "open", opened.append)
    quiet, done = run("view", "msseg-out", "--no-open"), run("view")
    assert opened == [PAGE.resolve().as_uri()]
    assert quiet.output == "1 image, 0 with notices, 0 failed -> msseg-out/index.html\n"
    assert "found no browser" in done.stderr


@pytest.mark.parametrize("text", ["<h1>Mine</h1> on results written by msseg view", ""])
def test_a_page_of_someone_else_is_never_replaced(run, text):
    PAGE.write_text(text)
    done = run("view", "--no-open")
    assert (done.exit_code, done.stderr) == (
        1,
        f"msseg: {PAGE} exists and is not msseg's; move it\n",
    )
    assert PAGE.read_text() == text
    assert not ASSETS.exists()


def test_a_folder_without_results_gets_one_line_and_no_page(run):
    Path("other").mkdir()
    Path("other/notes.json").write_text("[1]")
    done = run("view", "other", "--no-open")
    assert done.exit_code == 1
    assert done.stderr.startswith("msseg: other: holds no results;")
    assert os.listdir("other") == ["notes.json"]


def test_only_what_changed_is_made_again(run):
    def stamps():
        assert run("view", "--no-open").exit_code == 0
        return {path.name: path.stat().st_mtime_ns for path in ASSETS.glob("*.jpg")}

    first = stamps()
    assert len(first) == 2
    assert stamps() == first
    run("segment", "scene.png", "-b", 10)
    second = stamps()
    assert len(second) == 2
    assert not second.keys() & first.keys()
    assert run("segment", "msseg-out", "-o", "again").exit_code == 1  # the page holds no input


@pytest.mark.parametrize(
    ("spoil", "why"),
    [(Path.unlink, "is gone"), (lambda path: path.write_bytes(b"other"), "has changed since")],
)
def test_an_input_that_is_not_the_same_is_not_shown(run, spoil, why):
    run("view", "--no-open")
    spoil(Path("scene.png"))
    assert run("view", "--no-open").exit_code == 0
    assert f"scene.png: {why}" in (ASSETS / f"{cards()['scene']['key']}.js").read_text()
    assert not list(ASSETS.glob("*.input.jpg"))


def test_a_failure_is_listed_until_its_image_is_done(run):
    Path("late.png").write_text("not yet")
    run("segment", "late.png", "-b", 20)
    run("segment", "scene.png", "mistyped.png", "-b", 20, "-j", 1)
    assert run("view", "--no-open").stdout.startswith("2 images, 0 with notices, 1 failed")
    assert cards()["late"]["segmentError"].startswith("late.png: ")
    assert run("view", ".", "--no-open").stdout.startswith("2 images, 0 with notices, 1 failed")
    shutil.copy("scene.png", "late.png")
    run("segment", "late.png", "-b", 20)
    assert run("view", "--no-open").stdout.startswith("2 images, 0 with notices, 0 failed")
    assert [path.name for path in Path("msseg-out").glob(".*")] == [ASSETS.name]


def edit_record(**fields):
    record = Path("msseg-out/scene.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | fields))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda: Path("msseg-out/scene.json").unlink(), "unfinished"),
        (lambda: Path("msseg-out/scene.json").write_text("{"), "is not the NAME.json"),
        (lambda: Path("msseg-out/scene.labels.tif").unlink(), "no such file"),
        (lambda: Path("msseg-out/scene.bandwidths.tif").write_bytes(b"II"), "has changed"),
        (lambda: edit_record(format_version=99), "upgrade msseg"),
        (lambda: edit_record(width="wide"), "damaged"),
        (lambda: edit_record(notices=7), "damaged"),
    ],
)
def test_a_spoilt_result_is_named_and_the_others_are_shown(run, spoil, cause):
    run("segment", "scene.png", "-b", 20, "-o", "msseg-out/good")
    spoil()
    done = run("view", "--no-open")
    assert done.exit_code == 1
    assert re.fullmatch(rf"msseg: msseg-out/scene\..*{cause}.*\n", done.stderr)
    assert cause in cards()["scene"]["loadError"]
    assert "key" in cards()["good/scene"]


def script_data(run, name):
    run("view", "--no-open")
    script = (ASSETS / f"{cards()[name]['key']}.js").read_text()
    return json.loads(script[script.index("{") : -3])


def slider(run, name):
    return script_data(run, name)["hierarchy"]


def test_the_slider_gives_python_where_a_command_would_do_something_else(run):
    shutil.copy("scene.png", "mask.png")
    msseg.segment("scene.png", regions=3).save("msseg-out", "trial")
    msseg.segment("scene.png", mean_size=30).cut(10).save("msseg-out/cut", "scene")
    run("segment", "scene.png", "--regions", 3, "--mask", "mask.png", "-o", "msseg-out/masked")
    assert slider(run, "masked/scene")["codePrefix"].startswith("msseg segment")
    Image.new("L", (96, 64), 1).save("mask.png")
    for name in ("trial", "cut/scene", "masked/scene"):
        assert slider(run, name)["codePrefix"].startswith("import msseg\n")


def test_a_frames_command_replaces_that_frames_result(run):
    Path("series.tif").write_text("not yet")
    run("segment", "series.tif", "--frame", "all")
    frames = [Image.open("scene.png").rotate(angle) for angle in (0, 180)]
    frames[0].save("series.tif", save_all=True, append_images=frames[1:])
    run("segment", "series.tif", "--frame", "all", "--regions", 2, "-j", 1)
    expected = msseg.load("msseg-out/series.frame-001.json").cut(3).labels
    words = shlex.split(slider(run, "series.frame-001")["codePrefix"])
    with contextlib.chdir("msseg-out"):
        run(*words[1:], 3, "-j", 1)
    assert (msseg.load("msseg-out/series.frame-001.json").labels == expected).all()
    assert sorted(cards()) == ["scene", "series.frame-000", "series.frame-001"]


def test_a_file_beside_the_input_counts_as_part_of_it(run):
    run("view", "--no-open")
    Path("scene.pgw").write_text("1\n0\n0\n-1\n0\n0\n")
    Path("msseg-out/other.json").write_text('{"format_version": 3}')
    assert run("view", "--no-open").exit_code == 0
    assert "has changed since" in (ASSETS / f"{cards()['scene']['key']}.js").read_text()


def test_a_name_that_cannot_be_copied_gets_python_that_runs(run):
    name = os.fsdecode(b"caf\xe9")
    shutil.copy("scene.png", f"{name}.png")
    run("segment", f"{name}.png", "--regions", 2)
    run("view", "--no-open")
    cuts, names = slider(run, next(each for each in cards() if each != "scene")), {}
    with contextlib.chdir("msseg-out"):
        exec(f"{cuts['codePrefix']}3{cuts['codeSuffix']}".encode("ascii"), names)
    assert names["result"].clusters == 3


def test_a_band_is_shown_under_one_name(run):
    channels = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite("a.ome.tif", np.moveaxis(shapes()[0][..., :2], 2, 0), metadata=channels)
    run("segment", "a.ome.tif", "--mean-size", 1000, "--save", "table")
    names = [name for name, _ in script_data(run, "a.ome")["measurements"]]
    assert [name for name in names if name.startswith("mean_")] == ["mean_DAPI", "mean_GFP"]
    assert "solidity" in names  # so they are from the table


def test_inputs_that_moved_with_their_results_are_found(run, monkeypatch):
    Path("old/images").mkdir(parents=True)
    shutil.copy("scene.png", "old/images")
    run("segment", "old/images", "--regions", 2, "-o", "old/msseg-out")
    Path("old").rename("new")
    monkeypatch.chdir("new")
    words = shlex.split(slider(run, "scene")["codePrefix"])
    assert words[2] == "../images/scene.png"
    assert len([*ASSETS.glob("*.input.jpg")]) == 1
    with contextlib.chdir("msseg-out"):
        assert "3 regions" in run(*words[1:], 3).stdout


def test_nothing_that_is_written_holds_an_absolute_path(run, workdir):
    (images := workdir / "my images").mkdir()
    (out := workdir / "link").symlink_to("msseg-out")
    for name in ("kept", "gone", "spoilt"):
        shutil.copy("scene.png", images / f"{name}.png")
    (images / "broken.png").write_text("no image")
    run("segment", images, "--regions", 2, "--mask", workdir / "scene.png", "-o", out, "-j", 1)
    (images / "gone.png").unlink()
    (out / "spoilt.labels.tif").unlink()
    edit_record(notices=[f"saw '{images}/a.png' and {workdir.anchor}elsewhere/b.png, 1/2 of each"])
    run("view", out, "--no-open")
    for path in (PAGE, *ASSETS.iterdir()):
        assert workdir.name.encode() not in path.read_bytes()
    found = cards()
    assert found["kept"]["inputs"] == ["../my images/kept.png", "../scene.png"]
    assert found["broken"]["segmentError"].startswith("../my images/broken.png: ")
    assert found["broken"]["inputs"] == ["../my images/broken.png"]
    assert found["spoilt"]["loadError"].startswith("spoilt.labels.tif: ")
    assert slider(run, "kept")["codePrefix"].endswith(" -o . --regions ")
    far = os.path.relpath(f"{workdir.anchor}elsewhere/b.png", "msseg-out")
    assert found["scene"]["notices"] == [f"saw '../my images/a.png' and {far}, 1/2 of each"]


def test_a_command_works_from_the_pages_folder_whatever_its_paths_start_with(run):
    shutil.copy("scene.png", "msseg-out/-a.png")
    run("segment", "msseg-out/-a.png", "--regions", 2, "-o", "msseg-out/-deep/er")
    words = shlex.split(slider(run, "-deep/er/-a")["codePrefix"])
    with contextlib.chdir("msseg-out"):
        run(*words[1:], 3)
    assert msseg.load("msseg-out/-deep/er/-a.json").clusters == 3


def test_a_name_too_long_for_some_suffixes_is_shown(run):
    name = "n" * 240
    for path in sorted(PAGE.parent.glob("scene.*")):
        shutil.copy(path, path.with_name(path.name.replace("scene", name)))
    assert run("view", "--no-open").exit_code == 0
    assert {each: len(card["files"]) for each, card in cards().items()} == {name: 6, "scene": 6}


def test_a_failure_goes_with_its_file(run):
    Path("junk.png").write_text("no image")
    run("segment", "junk.png")
    assert "1 failed" in run("view", "--no-open").stdout
    Path("junk.png").unlink()
    assert "0 failed" in run("view", "--no-open").stdout

"""What `msseg view` writes, and what it leaves alone."""

import json
import os
import re
import shutil
import webbrowser
from pathlib import Path

import pytest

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
    assert quiet.output == "1 picture, 0 with notices, 0 failed -> msseg-out/index.html\n"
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


def test_a_failure_is_listed_until_its_picture_is_done(run):
    Path("late.png").write_text("not yet")
    run("segment", "late.png", "-b", 20)
    run("segment", "scene.png", "mistyped.png", "-b", 20, "-j", 1)
    assert run("view", "--no-open").stdout.startswith("2 pictures, 0 with notices, 1 failed")
    assert cards()["late"]["failure"].startswith("late.png: ")
    assert run("view", ".", "--no-open").stdout.startswith("2 pictures, 0 with notices, 1 failed")
    shutil.copy("scene.png", "late.png")
    run("segment", "late.png", "-b", 20)
    assert run("view", "--no-open").stdout.startswith("2 pictures, 0 with notices, 0 failed")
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
    assert cause in cards()["scene"]["fault"]
    assert "key" in cards()["good/scene"]

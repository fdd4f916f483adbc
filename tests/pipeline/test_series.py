"""--frame all and --together."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scenes import agreement, patches

import msseg

IMAGE, TRUTH = patches()
FADING = np.array([IMAGE * gain + 100 for gain in (9000, 7500, 6000)]).astype(np.uint16)
MERGED = ("--regions", "auto", "--save", "table")


def settings(name):
    return json.loads(Path(f"msseg-out/{name}.json").read_text())["settings"]


def rows(name):
    with open(f"msseg-out/{name}", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def time_lapse(workdir):
    tifffile.imwrite("lapse.tif", FADING, imagej=True, metadata={"axes": "TYX"})
    return "lapse.tif"


@pytest.fixture
def plate(workdir):
    Path("plate").mkdir()
    for name, well in zip("abc", FADING, strict=True):
        tifffile.imwrite(f"plate/{name}.tif", well)
    return "plate"


def test_all_frames_are_measured_together(run, time_lapse):
    assert run("segment", time_lapse, "--frame", "all", *MERGED).exit_code == 0
    for frame in range(3):
        used = settings(f"lapse.frame-00{frame}")
        assert used == settings("lapse.frame-000") | {"frame": frame}
        labels = tifffile.imread(f"msseg-out/lapse.frame-00{frame}.labels.tif")
        assert agreement(labels, TRUTH) > 0.97
        assert np.array_equal(msseg.segment(time_lapse, **used).labels, labels)
    assert [row["frame"] for row in rows("lapse.frames.csv")] == sorted("012" * 6)
    assert "3 already done" in run("segment", time_lapse, "--frame", "all", *MERGED).stderr


def test_one_frame_replacing_another_gets_a_notice(run, time_lapse):
    run("segment", time_lapse, "--frame", 0, "-b", 20)
    assert "replaces" not in run("segment", time_lapse, "--frame", 0, "-b", 25).stderr
    told = run("segment", time_lapse, "--frame", 2, "-b", 20).stderr
    assert "frame 2 replaces that of frame 0; --frame all" in told


def test_together_gives_one_scale_and_one_table(run, plate):
    assert "--together" in run("segment", plate, *MERGED).stderr
    assert settings("a") != settings("c")
    Path("plate/broken.tif").write_text("no image")
    outcome = run("segment", plate, "--together", *MERGED)
    assert outcome.exit_code == 1 and "different ranges" not in outcome.stderr
    assert settings("a") == settings("b") == settings("c")
    assert rows("table.csv") == [
        {"file": f"plate/{name}.tif", "frame": "0"} | row
        for name in "abc"
        for row in rows(f"{name}.table.csv")
    ]


def test_a_table_that_is_not_mssegs_is_kept(run, plate):
    run("segment", plate, "--together", *MERGED)
    Path("msseg-out/table.csv").write_text("my notes")
    assert "--force" in run("segment", plate, "--together", *MERGED).stderr
    assert Path("msseg-out/table.csv").read_text() == "my notes"


def test_a_name_like_a_formula_stays_text(run):
    Path("scene.png").rename("=1+1.png")
    run("segment", "=1+1.png", "--together", *MERGED)
    assert rows("table.csv")[0]["file"] == "./=1+1.png"


def test_a_joined_table_that_a_run_outdates_gets_a_notice(run):
    words = "segment", "scene.png", "--save", "table", "--regions"
    assert "earlier run" not in run(*words, 2, "--together").stderr
    assert "earlier run" not in run(*words, 3, "--together").stderr
    assert "msseg-out/table.csv: is from an earlier run" in run(*words, 4).stderr

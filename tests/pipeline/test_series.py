"""--frame all and --together."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import agreement, patches

import msseg
from msseg.readers import formats

IMAGE, TRUTH = patches()
FADING = np.array([IMAGE * gain + 100 for gain in (9000, 7500, 6000)]).astype(np.uint16)
OUT = Path("msseg-out")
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


def test_together_gives_one_scale_and_one_table(run, plate):
    assert "--together" in run("segment", plate, *MERGED).stderr
    assert settings("a") != settings("c")
    Path("plate/broken.tif").write_text("no image")
    outcome = run("segment", plate, "--together", *MERGED)
    assert outcome.exit_code == 1 and "different stretches" not in outcome.stderr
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


def ranges_in_one_run(run, images, *words):
    Path("in").mkdir()
    for k, image in enumerate(images):
        tifffile.imwrite(f"in/{k}.tif", image)
    done = run("segment", "in", "-b", 20, "-j", 1, *words)
    assert done.exit_code == 0 and "not comparable" not in done.stderr
    return [
        json.loads(path.read_text())["settings"]["range"] for path in sorted(OUT.glob("*.json"))
    ]


@pytest.mark.parametrize("words", [(), ("--frame", "all")])
def test_one_cameras_images_share_the_widest_range(words, run):
    fields = [(IMAGE * peak).astype(np.uint16) for peak in (200, 1000, 1100)]
    eight_bit = (IMAGE * 200).astype(np.uint8)
    others = [eight_bit, eight_bit * np.uint16(257)]
    expected = [[0, 4095]] * 3 + [[0, 255], [0, 65535]]
    assert ranges_in_one_run(run, fields + others, *words) == expected


def test_floats_in_another_unit_keep_their_range(run):
    shares, heights, higher = ranges_in_one_run(run, [IMAGE, IMAGE * 2000, IMAGE * 3000])
    assert shares == [0, 1] and heights == higher
    assert higher == pytest.approx([IMAGE.min() * 2000, IMAGE.max() * 3000])


def test_grey_beside_colour_is_no_other_order_of_bands(run):
    tifffile.imwrite("grey.tif", FADING[0])
    told = run("segment", "grey.tif", "scene.png", "--together", "-b", 20, "-j", 1).stderr
    assert "2 kinds" in told and "orders" not in told


@pytest.mark.parametrize("name", ["pages.tif", "film.png"])
def test_a_file_is_not_opened_again_for_each_frame(name, run, monkeypatch):
    frames = [Image.new("L", (8, 8), 5 * k) for k in range(12)]
    frames[0].save(name, save_all=True, append_images=frames[1:])
    openings, open_file = [], formats._open_file
    monkeypatch.setattr(formats, "_open_file", lambda *a: openings.append(a) or open_file(*a))
    run("segment", name, "--frame", "all", "-b", 20, "-j", 1)
    assert len(openings) < len(frames) / 2
    results = map(msseg.load, sorted(OUT.glob("*.json")))
    assert [result.modes[0, 0, 2] for result in results] == pytest.approx(range(0, 60, 5))


def test_together_matches_bands_by_their_names(run):
    channels = {"DAPI": FADING[0], "GFP": FADING[0] // 40, "Cy5": FADING[2][::-1]}
    for name, order in ("a", ["DAPI", "GFP", "Cy5"]), ("b", ["GFP", "Cy5", "DAPI"]):
        metadata = {"axes": "CYX", "Channel": {"Name": order}}
        tifffile.imwrite(
            f"{name}.tif",
            [channels[k] for k in order],
            ome=True,
            metadata=metadata,
            photometric="minisblack",
        )
    run("segment", "a.tif", "b.tif", "--together", "--mean-size", 500, "-j", 1)
    first, second = (msseg.load(OUT / f"{name}.json") for name in "ab")
    assert np.array_equal(first.modes, second.modes) and np.array_equal(first.labels, second.labels)

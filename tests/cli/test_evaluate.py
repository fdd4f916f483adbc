import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scenes import shapes
from scipy.io import savemat


def test_a_folder_of_results_against_mat_files_and_label_images(run):
    truth = shapes()[1]
    Path("truth").mkdir()
    people = [{"Segmentation": truth + 1}, {"Segmentation": np.ones_like(truth)}]
    savemat("truth/scene.mat", {"groundTruth": np.array([people], object)})
    Path("out").mkdir()
    Image.fromarray(truth).save("out/scene.labels.tif")
    Image.fromarray(truth).save("out/scene.overview.png")
    Image.fromarray(truth).save("out/v1.2.labels.tif")
    Image.fromarray(truth * 50).save("truth/v1.2.png")

    done = run("evaluate", "out", "truth", "--json")
    first, second, total = map(json.loads, done.stdout.splitlines())
    assert done.exit_code == 0
    assert first["covering"] == pytest.approx((1 + (truth == 0).mean()) / 2)
    assert (second["covering"], second["pri"], second["vi"]) == (1, 1, 0)
    assert total["covering"] == pytest.approx((2 * first["covering"] + 1) / 3)
    assert total["vi"] == pytest.approx(first["vi"] / 2)
    assert (
        "covering 1.000 PRI 1.000 VI 0.000"
        in run("evaluate", "out/v1.2.labels.tif", "truth/v1.2.png").stdout
    )


def test_what_cannot_be_scored_is_named(run):
    for folder in ("out", "truth"):
        Path(folder).mkdir()
    for name in ("lonely", "small", "broken"):
        Image.new("L", (4, 4)).save(f"out/{name}.png")
    Image.new("L", (3, 4)).save("truth/small.png")
    Path("truth/broken.mat").write_text("not a mat file")
    done = run("evaluate", "out", "truth")
    assert done.exit_code == 1
    broken, lonely, small = done.stderr.splitlines()
    assert "broken.mat: is damaged" in broken
    assert "lonely.png: TRUTH has no file" in lonely
    assert "small.png: is 4 x 4 pixels and its truth 3 x 4" in small


def test_objects_are_matched_past_half_an_overlap(run):
    truth = np.zeros((10, 40), np.uint8)
    truth[:2, :12] = np.repeat([1, 2, 3], 4)
    truth[5:, 30:] = 99
    found = np.zeros_like(truth)
    found[:2, :3], found[:2, 4:6], found[6:, 31:] = 7, 8, 9  # ¾ of one, ½ of one, and the unknown
    for name, labels in (("truth", truth), ("found", found), ("blank", 0 * found)):
        Image.fromarray(labels).save(f"{name}.png")

    def matches(*words):
        done = run("evaluate", *words, "--objects", "--json")
        assert not done.stderr
        return [json.loads(done.stdout)[name] for name in ("precision", "recall", "f1")]

    assert matches("found.png", "truth.png") == pytest.approx([2 / 3, 2 / 4, 4 / 7])
    assert matches("found.png", "truth.png", "--ignore", 99) == pytest.approx([1 / 2, 1 / 3, 2 / 5])
    assert matches("blank.png", "truth.png")[1:] == [0, 0]
    assert "F1 1.000" in run("evaluate", "blank.png", "blank.png", "--objects").stdout
    assert "even a blank map scores well" in run("evaluate", "blank.png", "truth.png").stderr
    known = run("evaluate", "blank.png", "truth.png", "--ignore", 0, "--json")
    assert json.loads(known.stdout)["covering"] == pytest.approx((3 * 8**2 + 50**2) / 74**2)
    assert not known.stderr
    assert "nothing but 0" in run("evaluate", "found.png", "blank.png", "--ignore", 0).stderr

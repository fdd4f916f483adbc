import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import discs, photographed, sample, shapes
from scipy.io import savemat

import msseg
from msseg.results.loading import load_segmentation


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


CELLS = discs([(20, 20), (25, 60), (50, 40)], 11, (64, 96)).astype(np.uint8)


def save(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    np.save(path, values) if path.endswith(".npy") else Image.fromarray(values).save(path)
    return path


def scores(run, *words):
    done = run("evaluate", *words, "--json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.parametrize(
    ("image", "truth"),
    [
        ("{}.tif", "{}_masks.tif"),
        ("{}.png", "{}-GT.npy"),
        ("{}.jpg", "{}.png"),
        ("{}_img.tif", "{}_masks.tif"),
        ("images/{}.png", "labels/{}.png"),
        ("val/images/{}.png", "val/masks/{}_mask.png"),
    ],
)
def test_truths_are_told_from_their_images_and_one_without_a_result_is_named(run, image, truth):
    for name in ("a", "b", "failed", "never drawn"):
        path = Path(save(f"data/{image.format(name)}", photographed(CELLS > 0)))
        if name != "never drawn":
            save(f"data/{truth.format(name)}", CELLS)
        if name in ("a", "b"):
            save(f"out/{path.stem}.labels.tif", CELLS)
    total = scores(run, "out", "data", "--objects")
    assert (total["images"], total["missing"], total["f1"]) == (2, 1, 1)
    done = run("evaluate", "out", "data", "--objects")
    assert "2 of 3 images" in done.stdout
    assert done.stderr.endswith(f": {Path('data', truth.format('failed'))}\n")


def test_cellposes_pickle_is_not_run_and_its_masks_come_after_a_persons(run):
    save("out/a.labels.tif", CELLS)
    save("data/a_seg.npy", {"masks": CELLS})
    done = run("evaluate", "out", "data")
    assert done.exit_code == 1 and "a_seg.npy: is a pickle" in done.stderr
    save("data/a_cp_masks.png", 0 * CELLS)
    save("data/a_masks.png", CELLS)
    assert scores(run, "out", "data")["covering"] == 1


@pytest.mark.parametrize("palette", [False, True])
@pytest.mark.parametrize(
    ("ignore", "colour"), [(255, (255, 255, 255)), ("224,224,192", (224, 224, 192))]
)
def test_a_colour_is_ignored(run, ignore, colour, palette):
    regions = shapes()[1].copy()
    save("a.png", regions)
    regions[20:50] = 4
    colours = np.uint8([(255, 0, 0), (255, 255, 0), (224, 224, 224), (0, 0, 255), colour])
    truth = Image.fromarray(regions if palette else colours[regions])
    if palette:
        truth.putpalette(colours.tobytes())
    truth.save("truth.png")
    assert scores(run, "a.png", "truth.png")["covering"] < 0.9
    assert scores(run, "a.png", "truth.png", "--ignore", ignore)["covering"] == 1
    assert run("evaluate", "a.png", "truth.png", "--ignore", "1,2").exit_code == 2
    assert run("evaluate", "a.png", "truth.png", "--ignore", 1, "--ignore", 2).exit_code == 2


@pytest.mark.parametrize("name", ["truth.png", "truth.jpg"])
@pytest.mark.parametrize(("paper", "ink"), [(0, 255), (255, 0)])
def test_a_binary_truth_is_split_into_its_objects(run, name, paper, ink):
    save(name, np.where(CELLS, ink, paper).astype(np.uint8))
    found = scores(run, save("a.png", CELLS % 3), name, "--objects")
    assert (found["precision"], found["recall"]) == (1, pytest.approx(2 / 3))
    assert scores(run, save("a.png", CELLS), name, "--objects")["covering"] == 1


def test_smeared_labels_and_drawings_are_refused(run):
    run("segment", "scene.png", "--regions", 4, "--save", "hierarchy")
    causes = {
        save("truth.jpg", shapes(noise=0)[0]): "smeared",
        "msseg-out/scene.hierarchy.png": "holds no labels",
        shutil.copy("msseg-out/scene.hierarchy.png", "renamed.png"): "holds no labels",
    }
    labels = "msseg-out/scene.labels.tif"
    for path, cause in causes.items():
        for done in (run("evaluate", path, labels), run("evaluate", labels, path)):
            (line,) = done.stderr.splitlines()
            assert done.exit_code == 1 and line.startswith(f"msseg: {path}: ") and cause in line


def lines(run, *words):
    done = run("evaluate", *words, "--json")
    assert done.exit_code == 0, done.stderr
    return list(map(json.loads, done.stdout.splitlines()))


def test_several_maps_or_folders_get_a_line_each(run):
    truth = shapes(zoom=2)[1] + 1
    for name in "ab":
        save(f"truth/{name}.png", truth)
        save(f"right/{name}.labels.tif", truth)
        save(f"blank/{name}.labels.tif", 0 * truth)
    for labels, truths in (
        (["right/a.labels.tif", "blank/a.labels.tif"], "truth/a.png"),
        (["right/a.labels.tif", "blank/a.labels.tif"], "truth"),
        (["right", "blank"], "truth"),
    ):
        found = lines(run, *labels, truths, "--boundaries")
        assert [(line["labels"], line["boundary_f"]) for line in found] == [
            (labels[0], 1),
            (labels[1], 0),
        ]
    text = run("evaluate", "right", "blank", "truth", "--boundaries").stdout.splitlines()[0]
    assert text == (
        "right, 2 images: covering 1.000 PRI 1.000 VI 0.000"
        " boundary_recall 1.000 boundary_precision 1.000 boundary_f 1.000"
    )
    done = run("evaluate", save("small.png", CELLS), "right/a.labels.tif", "truth/a.png")
    assert (done.exit_code, len(done.stdout.splitlines())) == (1, 1)


def test_all_cuts_gives_the_best_of_cutting_by_hand(run):
    by_hand = {}
    for name, best in (("coffee", 3), ("astronaut", 9)):
        result = msseg.segment(sample(name, (96, 64)), regions=6)
        result.save("out", name)
        save(f"truth/{name}.png", np.roll(result.cut(best).labels, 1, axis=1).astype(np.uint8))
        cuts = [save(f"{name}-{n}.npy", result.cut(n).labels) for n in range(1, 16)]
        by_hand[name] = lines(run, *cuts, f"truth/{name}.png", "--boundaries")

    astronaut, coffee, total = lines(run, "out", "truth", "--all-cuts", "--boundaries")
    for line, cuts in zip((coffee, astronaut), by_hand.values(), strict=True):
        for measure, best in (("covering", max), ("pri", max), ("vi", min)):
            assert line[f"{measure}_ois"] == pytest.approx(best(cut[measure] for cut in cuts))
        assert line["boundary_f_ois"] >= max(cut["boundary_f"] for cut in cuts)
    assert total["vi_ois"] == pytest.approx((coffee["vi_ois"] + astronaut["vi_ois"]) / 2)

    # A common level makes, in each image, the merges that lie below it.
    heights = [load_segmentation(Path(f"out/{name}.json")).hierarchy.heights for name in by_hand]
    common = [
        np.mean([cuts[count]["pri"] for cuts, count in zip(by_hand.values(), left, strict=True)])
        for level in np.concatenate(heights)
        if max(left := [(each >= level).sum() for each in heights]) < 15
    ]
    assert total["pri_ods"] == pytest.approx(max(common)) and max(common) < total["pri_ois"]
    files = sorted(Path("out").glob("*.labels.png"))
    assert lines(run, *files, "truth", "--all-cuts", "--boundaries")[-1] == total


def test_what_has_no_cuts_or_is_not_flat_is_refused(run):
    run("segment", "scene.png", "-b", 20)
    truth = save("truth.png", shapes()[1])
    volume = save("volume.npy", np.stack([CELLS] * 5))
    tifffile.imwrite("volume.tif", np.stack([CELLS] * 5))
    for words, cause in (
        (["msseg-out/scene.labels.tif", truth, "--all-cuts"], "has no hierarchy"),
        ([truth, truth, "--all-cuts"], "NAME.json"),
        (["volume.tif", volume, "--boundaries"], "flat images"),
    ):
        done = run("evaluate", *words)
        (line,) = done.stderr.splitlines()
        assert done.exit_code == 1 and words[0] in line and cause in line


@pytest.mark.parametrize("options", [["-b", 20], ["--mean-size", 8]])
def test_the_png_of_the_labels_is_scored_under_any_name_but_not_twice(run, options):
    run("segment", save("a.png", sample("coffee", (96, 64))), *options)
    truth = shutil.copy("msseg-out/a.labels.tif", "truth.tif")
    for png in ("msseg-out/a.labels.png", shutil.copy("msseg-out/a.labels.png", "renamed.png")):
        assert scores(run, png, truth)["vi"] == scores(run, truth, png)["vi"] == 0
    save("truths/a.labels.png", shapes()[1])
    assert scores(run, "msseg-out", "truths")["images"] == 1
    Path("msseg-out/a.labels.tif").unlink()
    assert scores(run, "msseg-out", "truths")["images"] == 1

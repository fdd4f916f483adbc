"""`msseg measure`, against scikit-image's `regionprops` and against results' own tables."""

import csv
import io
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from maps import NORTH_UP, write_map
from PIL import Image
from scenes import SAMPLES, SHAPE_MEASURES, discs, shapes
from skimage.measure import regionprops
from tiling import scene, small_tiles

import msseg
from experiments.drawn_cells import lay_out_cells
from experiments.drawn_stacks import fluorescent, wandering_cells
from msseg.readers import label_images, streaming

seeds = st.integers(0, 2**32 - 1)


def patchy_labels(random, shape):
    """Return labels in blocks and specks, with wide gaps in their numbering."""
    numbers = np.append([0, 0], random.choice(2**32, 6, replace=False) + 1)
    blocks = random.choice(numbers, [-(-side // 3) for side in shape])
    labels = np.kron(blocks, np.ones((3,) * len(shape), int))[tuple(map(slice, shape))]
    return np.where(random.random(shape) < 0.1, random.choice(numbers, shape), labels)


def assert_same_columns(ours, theirs, names):
    for name in names:
        np.testing.assert_allclose(ours[name], theirs[name], 1e-9, 1e-7, err_msg=name)


def printed(outcome):
    assert outcome.exit_code == 0, outcome.stderr
    header, *rows = csv.reader(io.StringIO(outcome.stdout))
    return dict(zip(header, np.array(rows, float).reshape(-1, len(header)).T, strict=True))


@pytest.mark.filterwarnings("ignore:Failed to get convex hull")
@given(seeds, st.lists(st.integers(5, 14), min_size=2, max_size=3), st.sampled_from([30, 10**6]))
def test_the_table_is_that_of_regionprops(seed, shape, part_samples):
    random = np.random.default_rng(seed)
    labels, cells = patchy_labels(random, shape), patchy_labels(random, shape)
    image = random.normal(0, 100, (*shape, 2))
    with mock.patch.object(streaming, "_PART_SAMPLES", part_samples):
        table = msseg.measure(labels, image, within=cells)

    numbers = np.union1d(0, labels)
    regions = regionprops(np.searchsorted(numbers, labels), image)
    assert table["label"].tolist() == numbers[1:].tolist()
    axes = "zyx"[-len(shape) :]
    for row, region in enumerate(regions):
        expected = {"area" if len(shape) == 2 else "volume": region.area}
        for k, axis in enumerate(axes):
            expected[f"centroid_{axis}"] = region.centroid[k]
            expected[f"{axis}_min"] = region.bbox[k]
            expected[f"{axis}_max"] = region.bbox[k + len(shape)] - 1
        for k in range(2):
            for name in ("mean", "std", "min", "max"):
                expected[f"{name}_c{k + 1}"] = region[f"intensity_{name}"][k]
            expected[f"sum_c{k + 1}"] = region.image_intensity[..., k].sum()
        if len(shape) == 2:
            expected |= {name: region[name] for name in SHAPE_MEASURES}
        holders, counts = np.unique(cells[labels == numbers[row + 1]], return_counts=True)
        assert table["within"][row] == holders[counts.argmax()]
        assert {name: table[name][row] for name in expected} == pytest.approx(expected, abs=1e-6)


def write_cases():
    """Write some inputs, and return each with the options to segment it by."""
    holes = np.ones((300, 400), np.uint8)
    holes[100:160, 64:200] = 0
    Image.fromarray(255 * holes).save("mask.png")
    values = scene()
    values[40:70, 100:128, 0] = 0
    mercator = write_map("map.tif", values, crs="EPSG:3857", nodata=0)
    film = fluorescent(wandering_cells(2, 12, 90)[0])
    tifffile.imwrite("film.tif", film, imagej=True, metadata={"axes": "ZYX", "finterval": 4})
    nuclei = SAMPLES / "nuclei/field-1.tif"
    return {
        "clusters": ("scene.png", {"bandwidths": 20}),
        "objects": (nuclei, {"objects": "auto", "pixel_size": "2um,3um", "grow": 2}),
        "map": (mercator, {"mean_size": 400, "bands": "3,2", "mask": "mask.png"}),
        "bands": (sorted(SAMPLES.glob("itaipu/*.tif")), {"mean_size": 400, "bands": "3,2,1"}),
        "volume": (SAMPLES / "stack/drawn-nuclei.tif", {"along": "z", "objects": "auto"}),
        "time-lapse": ("film.tif", {"along": "t", "objects": "auto"}),
        "frame": ("film.tif", {"frame": 5, "objects": "auto"}),
    }


@pytest.mark.parametrize(
    "case", ["clusters", "objects", "map", "bands", "volume", "time-lapse", "frame"]
)
def test_an_unedited_result_gives_its_own_table_whole_and_by_window(run, case):
    image, options = write_cases()[case]
    own = msseg.load(msseg.segment_file(image, "out", "a", "table", **options)).table()
    names = [name for name in own if not name.startswith(("bandwidth_", "ring_", "score"))]
    files = image if isinstance(image, list) else [image]
    assert_same_columns(printed(run("measure", "out/a.labels.tif", *files)), own, names)
    with small_tiles(), mock.patch.object(label_images, "_MAX_WHOLE", 0):
        assert_same_columns(msseg.measure("out/a.labels.tif", image), own, names)
    assert own.get("touches_mask", np.zeros(1)).any() == (case == "map")
    assert own.get("parent", np.zeros(1)).any() == (case == "time-lapse")


def test_a_tiled_result_gives_its_own_table(workdir):
    image, options = write_cases()["map"]
    with small_tiles(), mock.patch.object(label_images, "_MAX_WHOLE", 0):
        own = msseg.load(msseg.segment_file(image, "out", "a", "table", **options)).table()
        table = msseg.measure("out/a.labels.tif", image)
    assert_same_columns(table, own, [name for name in own if "bandwidth" not in name])


@pytest.mark.parametrize("mean_size", [2000, 150])
def test_the_png_keeps_its_numbers_when_a_paint_program_saves_it(workdir, mean_size):
    result = msseg.segment(SAMPLES / "coffee.png", mean_size=mean_size)
    result.save(".", "a")
    areas = np.bincount(result.labels.ravel())
    assert msseg.measure("a.labels.png", SAMPLES / "coffee.png")["area"].tolist() == [*areas[1:]]

    colours = np.array(Image.open("a.labels.png").convert("RGBA"))
    colours[result.labels == 3] = 0, 0, 255, 255
    colours[result.labels == 5, 3] = 0
    Image.fromarray(colours).save("painted.png")
    table = msseg.measure("painted.png", SAMPLES / "coffee.png")
    kept = [label for label in range(1, len(areas)) if label not in (3, 5)]
    assert table["label"].tolist() == [*kept, len(areas)]
    assert table["area"].tolist() == areas[[*kept, 3]].tolist()


def test_the_refusals_of_a_corrected_map_name_the_command_that_measures_it(run):
    assert run("segment", "scene.png", "--regions", "4").exit_code == 0
    labels = tifffile.imread("msseg-out/scene.labels.tif")
    tifffile.imwrite("msseg-out/scene.labels.tif", np.where(labels == 2, 900, labels))
    with pytest.raises(msseg.InputError, match="msseg measure"):
        msseg.load("msseg-out/scene.json")
    assert "msseg measure" in run("segment", "scene.png", "--regions", "4").stderr
    table = printed(run("measure", "msseg-out/scene.labels.tif", "scene.png"))
    assert table["label"].tolist() == [1, 3, 4, 900] and table["area"][3] == (labels == 2).sum()


def test_each_band_is_measured_where_it_has_data(workdir):
    labels = np.repeat([[-1, 1, 1, 2, 2, 9]], 4, axis=0).astype(np.int16)
    row = np.array([[1, 10, 20, 30, 50, 1]] * 4, np.uint16)
    clear = np.dstack([row.astype(np.uint8), 255 * (row != 20).astype(np.uint8)])
    Image.fromarray(clear).save("clear.png")
    files = [write_map("gap.tif", row, nodata=30), write_map("none.tif", row * np.nan), "clear.png"]
    table = msseg.measure(write_map("labels.tif", labels, nodata=9), files)
    assert table["label"].tolist() == [1, 2] and table["area_m2"].tolist() == [800, 800]
    assert table["mean_gap"].tolist() == [15, 50] and table["sum_gap"].tolist() == [120, 200]
    assert table["mean_clear"].tolist() == [10, 40] and table["max_clear"].tolist() == [10, 50]
    assert np.isnan([table[f"{name}_none"] for name in ("mean", "min", "max", "sum")]).all()


def test_a_flat_map_serves_for_every_frame_and_stacks_can_be_bands(run):
    frames = np.arange(3, dtype=np.uint8)[:, None, None] + np.zeros((3, 6, 8), np.uint8)
    for name, values in {"dapi": frames, "gfp": 10 * frames, "rois": frames[1] * 7}.items():
        tifffile.imwrite(f"{name}.tif", values, photometric="minisblack")
    table = printed(run("measure", "rois.tif", "dapi.tif", "gfp.tif", "--along", "t"))
    assert table["label"].tolist() == [7, 7, 7] and table["t"].tolist() == [0, 1, 2]
    assert table["mean_dapi"].tolist() == [0, 1, 2] and table["mean_gfp"].tolist() == [0, 10, 20]
    assert printed(run("measure", "rois.tif", "gfp.tif", "--frame", "2"))["mean_c1"] == [20]


def test_no_labels_give_a_header(run):
    Image.fromarray(np.zeros(shapes()[0].shape[:2], np.uint8)).save("none.png")
    table = printed(run("measure", "none.png", "scene.png", "--within", "none.png"))
    assert len(table["within"]) == len(table["sum_r"]) == 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a.tif small.tif", "a.tif: is 40 x 30 pixels and small.tif is 20 x 15"),
        ("a.tif a.tif --within small.tif", "small.tif: is 20 x 15 pixels and a.tif is 40 x 30"),
        ("a.tif moved.tif", "a.tif: lies on another grid than moved.tif"),
        ("deep.tif a.tif", "deep.tif: is 40 x 30 x 5 pixels and a.tif is 40 x 30 x 1"),
        ("a.tif deep.tif", "deep.tif: holds 5 frames; say with --frame"),
        ("floats.tif a.tif", "floats.tif: holds values that are not whole numbers"),
        ("huge.tif a.tif", "huge.tif: holds labels past the limit"),
        ("noise.tif noise.tif", "noise.tif: is no label map"),
        ("scene.segmented.png scene.png", "scene.segmented.png: is an output of msseg"),
        ("a.tif a.labels.tif", "a.labels.tif: is a label map, and not an image"),
        ("gone.tif a.tif", "gone.tif: no such file"),
        ("a.tif gone.tif", "gone.tif: no such file"),
        ("a.tif a.tif -o a.tif --force", "a.tif is an input"),
        ("a.tif a.tif -o notes.csv", "notes.csv was edited or made another way"),
    ],
)
def test_what_cannot_be_measured_gets_one_line(run, words, cause):
    labels = discs([(15, 20)], 9, (30, 40)).astype(np.uint8)
    shutil.copy(write_map("a.tif", labels), "a.labels.tif")
    write_map("moved.tif", labels, NORTH_UP * rasterio.Affine.translation(3, 0))
    noise = np.random.default_rng(0).integers(3000, size=(200, 200), dtype=np.uint16)
    others = {"small": labels[::2, ::2], "floats": labels / 2, "huge": labels * np.int64(2**40)}
    for name, values in (others | {"deep": np.stack([labels] * 5), "noise": noise}).items():
        tifffile.imwrite(f"{name}.tif", values)
    if "segmented" in words:
        msseg.segment("scene.png", bandwidths=20).save(".", "scene")
    Path("notes.csv").write_text("mine")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = run("measure", *words.split())
    assert outcome.exit_code == 1 and outcome.stderr.count("\n") == 1 and cause in outcome.stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_table_replaces_its_own_file_until_that_is_edited(run):
    shutil.copy(write_map("one.tif", np.ones((4, 4), np.uint8)), "a.tif")
    words = "measure", "a.tif", "one.tif", "-o", "new/a.csv"
    assert "the table is CSV" in run(*words[:-1], "a.xlsx").stderr and not Path("a.xlsx").exists()
    assert run(*words).stdout == "a.tif: 1 row -> new/a.csv\n"
    write_map("a.tif", np.eye(4, dtype=np.uint8) + 1)
    assert "2 rows" in run(*words).stdout
    Path("new/a.csv").write_text(Path("new/a.csv").read_text() + "notes")
    assert run(*words).exit_code == 1 and Path("new/a.csv").read_text().endswith("notes")
    assert run(*words, "--force").exit_code == 0 and len(Path("new/a.csv").read_text().split()) == 3


def test_the_recipe_counts_the_spots_that_were_drawn_in_each_cell(workdir):
    image = SAMPLES / "foci/drawn-foci.tif"
    msseg.segment_file(image, "cells", objects="auto", bands="DAPI", cells="membrane")
    msseg.segment_file(image, "spots", objects="bright", bands="foci", mean_size=12)
    spots = msseg.measure("spots/drawn-foci.labels.tif", image, within="cells/drawn-foci.grown.tif")
    truth = lay_out_cells(2, (156, 208)).cells
    drawn = msseg.measure("cells/drawn-foci.grown.tif", image, within=truth)["within"] % 5
    assert np.bincount(spots["within"], minlength=13).tolist() == [0, *drawn]

"""What the command reads and writes of volumes and time-lapses."""

import contextlib
import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import measure
from tiling import small_tiles

import msseg
from experiments.drawn_stacks import balls, fluorescent, wandering_cells

TRUTH = balls(0, (12, 60, 70), 3, 8)
VOLUME = fluorescent(TRUTH)
CALIBRATED = {"imagej": True, "resolution": (2, 2)}
VOXEL = {"unit": "um", "spacing": 1.5}


def rows_of(path):
    with open(path, newline="") as file:
        return [
            {k: float(v) for k, v in row.items() if k != "file"} for row in csv.DictReader(file)
        ]


def tiles(cell):
    return small_tiles(cell=cell) if cell else contextlib.nullcontext()


def means_of(path, **options):
    """Return the mean of each slice, in the order in which msseg has read them."""
    options |= {"bandwidths": "xy=50 c=0.1", "range": "0:255"}
    return (
        msseg.segment(path, **options).modes[..., 3:].mean(axis=(1, 2)).round().squeeze().tolist()
    )


@pytest.mark.parametrize("cell", [None, (8, 32, 48)])
def test_a_volumes_files_and_table(workdir, cell):
    ramp = np.indices(TRUTH.shape, np.uint8)[0]
    both, mask = np.stack([VOLUME, ramp], axis=1), np.indices(TRUTH.shape)[2] < 55
    tifffile.imwrite("a.tif", both, metadata=VOXEL | {"axes": "ZCYX"}, **CALIBRATED)
    tifffile.imwrite("mask.tif", mask)
    options = {"along": "z", "objects": "auto", "bands": [1], "grow": "2um", "mask": "mask.tif"}
    with tiles(cell):
        path = msseg.segment_file("a.tif", "out", save="table,boundaries", **options)
    loaded, record = msseg.load(path), json.loads(path.read_text())
    assert record.get("tile_depth") == (cell and cell[0]) and loaded.clusters >= 6
    assert record["pixel_size"] == {"x": 0.5, "y": 0.5, "z": 1.5, "unit": "um"}
    for name, values in [("labels", loaded.labels), ("segmented", loaded.image[..., 0] * mask)]:
        with tifffile.TiffFile(f"out/a.{name}.tif") as tiff:
            assert np.array_equal(tiff.asarray(), values) and tiff.series[0].axes == "ZYX"
            assert tiff.imagej_metadata.items() >= VOXEL.items()
            assert tiff.pages[0].resolution == (2, 2)
    widths = np.moveaxis(tifffile.imread("out/a.bandwidths.tif"), 1, -1)
    assert np.array_equal(widths, loaded.bandwidths, equal_nan=True)
    assert np.array_equal(Image.open("out/a.segmented.png"), loaded.image[6])
    assert Image.open("out/a.boundaries.png").size == (70, 60)
    window = np.s_[3:9:2, 10:50, 5:]
    assert np.array_equal(msseg.load(path, window).labels, loaded.labels[window])

    grown, beside = tifffile.imread("out/a.grown.tif"), ndimage.binary_dilation(~mask)
    near = ndimage.distance_transform_edt(loaded.labels == 0, (1.5, 0.5, 0.5)) <= 2
    assert np.array_equal(grown > 0, near & mask)
    regions = measure.regionprops(loaded.labels, ramp, spacing=(1.5, 0.5, 0.5))
    for row, region in zip(rows_of("out/a.table.csv"), regions, strict=True):
        own, ring = loaded.labels == region.label, (grown == region.label) & (loaded.labels == 0)
        expected = {
            "volume": region.num_pixels,
            "volume_um3": region.area,
            "equivalent_diameter_um": region.equivalent_diameter_area,
            "z_min": region.bbox[0],
            "z_max": region.bbox[3] - 1,
            "x_max": region.bbox[5] - 1,
            "centroid_z": region.centroid[0] / 1.5,
            "centroid_z_um": region.centroid[0],
            "centroid_y_um": region.centroid[1],
            "mean_c2": region.intensity_mean,
            "touches_edge": int(own.sum() > own[1:-1, 1:-1, 1:-1].sum()),
            "touches_mask": int(beside[own].any()),
            "ring_volume": ring.sum(),
            "ring_mean_c2": ramp[ring].mean(),
        }
        assert {name: row[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("cell", [None, (4, 48, 48)])
@pytest.mark.parametrize(
    "options", [{"objects": "auto", "grow": 2}, {"mean_size": 900}, {"bandwidths": 6}], ids=str
)
def test_a_time_lapses_table_has_a_row_for_each_label_in_each_frame(workdir, cell, options):
    time_lapse = fluorescent(wandering_cells(0, 7, 70)[0])
    tifffile.imwrite("a.tif", time_lapse, metadata={"unit": "um", "axes": "TYX"}, **CALIBRATED)
    with tiles(cell):
        msseg.segment_file("a.tif", "out", save="table", along="t", **options)
    with tifffile.TiffFile("out/a.labels.tif") as tiff:
        labels, rows = tiff.asarray(), rows_of("out/a.table.csv")
        assert tiff.series[0].axes == "TYX"
    regions = {
        (each.label, t): each
        for t in range(7)
        for each in measure.regionprops(labels[t], time_lapse[t])
    }
    assert [(row["label"], row["t"]) for row in rows] == sorted(regions)
    for row in rows:
        region = regions[row["label"], row["t"]]
        assert (row["area"], row["area_um2"]) == (region.area, region.area / 4)
        assert (row["centroid_y"], row["centroid_x"]) == pytest.approx(region.centroid)
        assert row["mean_c1"] == pytest.approx(region.intensity_mean)
    if "grow" in options:
        rings = tifffile.imread("out/a.grown.tif") * (labels == 0)
        for row in rows:
            assert row["perimeter"] == pytest.approx(regions[row["label"], row["t"]].perimeter)
            assert row["ring_area"] == (rings[int(row["t"])] == row["label"]).sum()


@pytest.mark.parametrize("kind", [{"imagej": True}, {"ome": True}, {}])
def test_the_axis_is_the_files_own_and_frames_count_what_is_left(workdir, kind):
    values = np.arange(24, dtype=np.uint8).reshape(3, 4, 2) * 10
    planes = np.broadcast_to(values[..., None, None], (3, 4, 2, 5, 6))
    tifffile.imwrite("a.tif", planes, metadata={"axes": "TZCYX"}, photometric="minisblack", **kind)
    assert means_of("a.tif", along="z", frame=2) == values[2].tolist()
    assert means_of("a.tif", along="t", frame=1, bands=[2]) == values[:, 1, 1].tolist()
    assert "holds 3 stacks" in msseg.segment("a.tif", along="z", bandwidths=5).notices[0]
    assert "--along z or t" in msseg.segment("a.tif", bandwidths=5).notices[0]
    with pytest.raises(msseg.InputError, match="from 0 to 2"):
        msseg.segment("a.tif", along="z", frame=3)


def test_pages_arrays_and_files_in_natural_order_are_slices(workdir):
    values = list(range(0, 220, 20))
    planes = np.broadcast_to(np.uint8(values)[:, None, None], (11, 5, 6))
    images = [*map(Image.fromarray, planes)]
    np.save("a.npy", planes)
    for name in ("a.tif", "a.gif", "a.png"):
        images[0].save(name, save_all=True, append_images=images[1:])
    for number, image in enumerate(images):
        image.save(f"t{number}.png")
    files = sorted(Path().glob("t*.png"))
    for source in ("a.npy", "a.tif", "a.gif", "a.png", Image.open("a.gif"), planes, files):
        assert means_of(source, along="t") == values
    images[3].resize((6, 6)).save("t3.png")
    with pytest.raises(msseg.InputError, match=r"t3\.png: slice 3 is 6 x 6"):
        msseg.segment(files, along="t")


def test_what_is_assumed_is_said(workdir):
    tifffile.imwrite("z.tif", VOLUME, metadata=VOXEL | {"axes": "ZYX"}, **CALIBRATED)

    def said(source, **options):
        return " ".join(msseg.segment(source, mean_size=500, **options).notices)

    assert said("z.tif", along="z") == ""
    assert "its z is taken" in said("z.tif", along="t")
    assert "cubes" in said(VOLUME, along="z")
    assert "stay 1.5 um apart" in said("z.tif", along="z", pixel_size="300nm")
    assert "is a flat image" in said("scene.png", along="t")


def test_a_volume_for_each_time_point_resumes_and_is_scored(run):
    time_lapse = np.stack([VOLUME, VOLUME[::-1]])
    tifffile.imwrite("a.tif", time_lapse, metadata=VOXEL | {"axes": "TZYX"}, **CALIBRATED)
    words = "a.tif --along z --frame all --objects auto --save table --json -j 1".split()  # noqa: SIM905
    for status in ("done", "reused"):
        lines = run("segment", *words).stdout.splitlines()
        assert [json.loads(line)["status"] for line in lines] == [status] * 2
    assert [row["frame"] for row in rows_of("msseg-out/a.frames.csv")] == [0] * 8 + [1] * 8
    tifffile.imwrite("truth.tif", TRUTH[::-1])
    np.save("truth.npy", TRUTH)
    for frame, truth in enumerate(["truth.npy", "truth.tif"]):
        labels = f"msseg-out/a.frame-00{frame}.labels.tif"
        assert json.loads(run("evaluate", labels, truth, "--objects", "--json").stdout)["f1"] == 1


@pytest.mark.parametrize(
    "words",
    [
        ("--regions", "auto"),
        ("--save", "polygons"),
        ("--save", "geopackage"),
        ("--save", "hierarchy"),
    ],
)
def test_what_a_stack_cannot_give_is_refused_before_any_work(run, words):
    done = run("segment", "scene.png", "--along", "z", *words)
    assert done.exit_code == 2 and done.stderr.count("\n") == 1 and not Path("msseg-out").exists()


def test_colour_and_confidence(workdir):
    time_lapse = np.stack([VOLUME, 255 - VOLUME, VOLUME // 2], axis=-1)[:5, :20, :24]
    found = msseg.segment(time_lapse, along="t", bandwidths="8 t=1:3:4")
    loaded = msseg.load(found.save("out", "a", "confidence"))
    assert np.array_equal(tifffile.imread("out/a.segmented.tif"), found.image)
    assert np.array_equal(
        np.moveaxis(tifffile.imread("out/a.confidence.tif"), 1, -1), loaded.confidence
    )
    assert np.array_equal(loaded.modes, found.modes)


@pytest.mark.parametrize(("written", "spacing"), [({"unit": "micron"}, 1), (None, 0.25)])
def test_the_spacing_of_slices_is_imagejs_or_else_the_one_assumed(written, spacing, workdir):
    volume = np.arange(4, dtype=np.uint8).repeat(400).reshape(4, 20, 20) * 60
    metadata, size = {"axes": "ZYX", **(written or {})}, None if written else "0.25um"
    tifffile.imwrite("a.tif", volume, imagej=True, resolution=(4, 4), metadata=metadata)
    msseg.segment_file("a.tif", "out", along="z", mean_size=400, pixel_size=size)
    with tifffile.TiffFile("out/a.labels.tif") as labels:
        assert labels.imagej_metadata["spacing"] == spacing

"""Whole cells from nuclei and a second band, on drawn cells whose truth is known."""

import csv

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scenes import SAMPLES, count_pieces, object_f1
from scipy import ndimage
from skimage.segmentation import find_boundaries
from tiling import small_tiles

import msseg
from experiments.drawn_cells import lay_out_cells, stained

SHAPE = 208, 260
COLONY = lay_out_cells(1, SHAPE, 0.7)
STAINS = pytest.mark.parametrize("stain", ["membranes", "cytoplasm"])


def cells(image, **options):
    return msseg.segment(image, **{"objects": "auto", "cells": 2} | options)


@STAINS
@pytest.mark.parametrize(("share", "noise"), [(1, 0.06), (0.7, 0.06), (0.25, 0.06), (0.7, 0.3)])
def test_cells_end_where_their_stain_says(stain, share, noise):
    truth = lay_out_cells(2, SHAPE, share)
    found = cells(stained(truth, stain, noise))
    assert object_f1(found.labels, truth.nuclei) == 1 and not found.notices
    assert object_f1(found.grown, truth.cells, 0.8) == 1
    assert np.array_equal(found.grown * (found.labels > 0), found.labels)
    assert count_pieces(found.grown) == found.clusters


@STAINS
def test_a_cell_without_a_nucleus_joins_no_other(stain):
    truth = lay_out_cells(3, SHAPE)
    lost = truth.cells == truth.cells[78, 130]
    image = stained(truth._replace(nuclei=truth.nuclei * ~lost), stain)
    if stain == "cytoplasm":  # only a deep seam tells it from a part of its neighbour
        image[..., 1][ndimage.binary_dilation(find_boundaries(lost))] = 500
    assert (cells(image).grown[lost] > 0).mean() < 0.15


@STAINS
def test_an_unstained_cell_stays_as_its_nucleus(stain):
    truth = lay_out_cells(2, (260, 364), 0.25)
    unstained = truth.cells == 1
    found = cells(stained(truth._replace(cells=truth.cells * ~unstained), stain))
    assert object_f1(found.grown, np.where(unstained, truth.nuclei, truth.cells), 0.7) == 1


def test_a_cell_that_the_mask_cuts_is_flagged():
    mask = np.indices(SHAPE)[1] < 112
    found = cells(stained(COLONY, "membranes"), mask=mask)
    table = found.table()
    assert np.array_equal(table["cell_touches_mask"], np.isin(table["label"], found.grown[:, 111]))
    assert table["cell_touches_mask"].sum() > table["touches_mask"].sum()


def test_nuclei_that_show_in_the_membranes_band_are_no_barrier():
    image = stained(COLONY, "membranes")
    image[..., 1] += image[..., 0]
    assert object_f1(cells(image).grown, COLONY.cells, 0.8) == 1


def test_dark_cells_around_dark_nuclei():
    found = cells(3000 - stained(COLONY, "cytoplasm"))
    assert found.settings["objects"] == "dark" and object_f1(found.grown, COLONY.cells, 0.8) == 1


@STAINS
@pytest.mark.parametrize("grow", [8, "4um"])
def test_grow_limits_a_cell_to_a_distance_from_its_own_nucleus(stain, grow):
    image = stained(COLONY, stain)
    whole, limited = cells(image), cells(image, grow=grow, pixel_size="0.5um")
    for label in range(1, whole.clusters + 1):
        is_near = ndimage.distance_transform_edt(whole.labels != label) <= 8
        assert np.array_equal(limited.grown == label, is_near & (whole.grown == label))


def test_the_table_measures_the_cells_that_are_saved(tmp_path):
    source = SAMPLES / "cells/drawn-A2.tif"
    msseg.segment_file(source, tmp_path, objects="auto", cells="membrane", save="table,boundaries")
    labels, grown = (tifffile.imread(tmp_path / f"drawn-A2.{k}.tif") for k in ("labels", "grown"))
    membranes = tifffile.imread(source)[1]
    with open(tmp_path / "drawn-A2.table.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == grown.max() > 5
    for label, row in enumerate(rows, 1):
        cell, ring = grown == label, (grown == label) & (labels == 0)
        assert (int(row["cell_area"]), int(row["ring_area"])) == (cell.sum(), ring.sum())
        assert float(row["cell_area_um2"]) == cell.sum() / 4
        assert float(row["cell_mean_membrane"]) == pytest.approx(membranes[cell].mean())
        assert float(row["ring_mean_membrane"]) == pytest.approx(membranes[ring].mean())
        assert int(row["cell_touches_edge"]) == (cell.sum() > cell[1:-1, 1:-1].sum())
    assert np.array_equal(msseg.load(tmp_path / "drawn-A2.json").grown, grown)

    drawing = np.array(Image.open(tmp_path / "drawn-A2.boundaries.png").convert("RGB"), int)
    is_grey = np.ptp(drawing, axis=2) == 0
    assert not is_grey[:, :-1][grown[:, 1:] != grown[:, :-1]].any()
    assert np.corrcoef(drawing[is_grey, 0], membranes[is_grey])[0, 1] > 0.95


def test_the_objects_are_looked_for_in_the_other_bands():
    image = stained(COLONY, "membranes")
    found = cells(image)
    assert found.settings["bands"] == [1]
    assert np.array_equal(found.labels, msseg.segment(image, objects="auto", bands=1).labels)
    assert np.array_equal(found.grown, msseg.segment(image, **found.settings).grown)


@STAINS
@pytest.mark.parametrize("options", [{}, {"grow": 12}])
def test_tiles_give_the_cells_of_the_whole(stain, options, tmp_path):
    image = stained(lay_out_cells(4, (260, 520), 0.7), stain)
    whole = cells(image, **options)
    tifffile.imwrite(path := tmp_path / "a.tif", image, planarconfig="contig", tile=(64, 64))
    with small_tiles(128):
        record = msseg.segment_file(
            path, tmp_path, objects="auto", cells=2, save="table,boundaries", jobs=1, **options
        )
    tiled = msseg.load(record)
    assert np.array_equal(tiled.grown, tifffile.imread(tmp_path / "a.grown.tif"))
    assert np.array_equal(
        msseg.load(record, np.s_[99:160, 200:300]).grown, tiled.grown[99:160, 200:300]
    )
    assert np.mean(tiled.grown == whole.grown) > 0.995
    assert np.array_equal(tiled.table()["cell_area"], np.bincount(tiled.grown.ravel())[1:])
    assert tiled.table()["score"] == pytest.approx(whole.table()["score"], abs=0.002)


@STAINS
def test_cells_in_a_volume(stain, tmp_path):
    truth = lay_out_cells(5, (40, 104, 104), depth=2.5)
    found = cells(stained(truth, stain), along="z", pixel_size="1,1,2.5um")
    assert object_f1(found.grown, truth.cells, 0.8) == 1
    assert np.array_equal(found.table()["cell_volume"], np.bincount(found.grown.ravel())[1:])
    found.save(tmp_path, "a", ["boundaries"])
    assert np.array_equal(tifffile.imread(tmp_path / "a.grown.tif"), found.grown)


def test_membranes_in_a_stack_that_is_thinner_than_its_cells():
    found = cells(stained(COLONY, "membranes")[None].repeat(3, 0), along="z", pixel_size="1um")
    assert object_f1(found.grown[1], COLONY.cells, 0.8) == 1


def test_cells_in_a_time_lapse_keep_to_their_frames():
    truth = np.array(
        [np.roll(np.pad(COLONY, [(0, 0), (0, 0), (4, 14)]), 5 * t, 2) for t in range(3)]
    )
    frames = np.array([stained(type(COLONY)(*each), "membranes") for each in truth])
    found = cells(frames, along="t")
    assert all(object_f1(found.grown[t], truth[t, 0], 0.8) == 1 for t in range(3))
    table = found.table()
    areas = [
        (found.grown[t] == label).sum() for label, t in zip(table["label"], table["t"], strict=True)
    ]
    assert table["cell_area"].tolist() == areas


@pytest.mark.parametrize(("noise", "nuclei"), [(0, 0), (30, 0), (5, 1)])
def test_a_band_that_shows_nothing_grows_nothing_and_says_so(noise, nuclei):
    image = stained(COLONY, "membranes")
    image[..., 1] = np.random.default_rng(0).normal(500, noise, SHAPE) + nuclei * image[..., 0]
    found = cells(image)
    assert np.array_equal(found.grown, found.labels) and "band 2 shows neither" in found.notices[0]


def test_a_band_without_data_is_refused():
    image = stained(COLONY, "membranes") * [1, np.nan]
    with pytest.raises(msseg.InputError, match="no data in band 2"):
        cells(image, bands=1)


def test_an_empty_field_has_no_cells():
    found = cells(np.random.default_rng(0).poisson(50, (*SHAPE, 2)).astype(np.uint16))
    assert not found.grown.any() and len(found.table()["cell_area"]) == 0


@settings(max_examples=15)
@given(st.integers(0, 2**16), st.integers(1, 90), st.integers(1, 90))
def test_any_band_and_mask_give_each_nucleus_one_cell(seed, height, width):
    random = np.random.default_rng(seed)
    image = stained(COLONY, "membranes")[20 : 20 + height, 20 : 20 + width].astype(np.float32)
    image[..., 1] = ndimage.gaussian_filter(
        random.normal(size=(height, width)), random.uniform(0, 5)
    )
    image[..., 1][random.random((height, width)) < random.choice([0, 0.1])] = np.nan
    image[0, 0, 1] = 0
    mask = random.random((height, width)) > random.choice([0, 0.1])
    mask[0, 0] = True
    found = cells(image, mask=mask, bands=1)
    assert np.array_equal(found.grown * (found.labels > 0), found.labels)
    assert count_pieces(found.grown) == found.clusters and not found.grown[~mask].any()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cells": 3}, "has no band 3"),
        ({"cells": "actin"}, "has no band 'actin'"),
        ({"cells": "1,2"}, "give one band"),
        ({"cells": 0}, "give one band"),
        ({"objects": None}, "--cells is for objects"),
    ],
)
def test_a_band_that_cannot_be_used_is_refused(options, words):
    with pytest.raises(msseg.MssegError, match=words):
        cells(stained(COLONY, "membranes"), **options)

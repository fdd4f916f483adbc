"""Tracks and their lineage, against drawn time-lapses and SciPy's assignment."""

import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray
from hypothesis import given
from hypothesis import strategies as st
from microscopes import write_czi, write_lif, write_nd2, write_zarr
from scenes import discs, object_f1, photographed
from scipy.optimize import linear_sum_assignment
from tiling import small_tiles

import msseg
from experiments.drawn_stacks import fluorescent, kept_labels, right_parents, wandering_cells
from msseg.labels.tracking import MAX_GAP, Detections, assign, find_parents, own_steps, track

seeds = st.integers(0, 2**32 - 1)


def detections(*frames):
    """Each frame lists its objects as x, y and radius, and perhaps a brightness."""
    rows = np.array([(t, *each, 1)[:5] for t, frame in enumerate(frames) for each in frame], float)
    t, _, _, radii, brightness = rows.T
    at_edge = np.zeros(len(t), bool)
    return Detections(t.astype(int), rows[:, 1:3], np.pi * radii**2, at_edge, np.log(brightness))


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@given(seeds, st.integers(0, 7), st.integers(0, 7))
def test_the_assignment_is_the_cheapest(seed, rows, columns):
    costs = np.random.default_rng(seed).uniform(0, 8, (rows, columns))
    matches = assign([[(k, cost) for k, cost in enumerate(row) if cost < 5] for row in costs], 5)
    padded = np.hstack([costs, np.full((rows, rows), 5)])
    assert len(set(matches[matches >= 0])) == (matches >= 0).sum()
    assert padded[range(rows), matches].sum() == pytest.approx(
        padded[linear_sum_assignment(padded)].sum()
    )


@given(st.floats(-0.6, 2), st.integers(0, 3))
def test_a_disc_that_an_edge_cuts_is_completed(offset, turns):
    y, x = np.indices((200, 200))
    seen = np.rot90(np.hypot(x + 0.5 - 30 * offset, y - 99.5) < 30, turns)
    y, x = np.nonzero(seen)
    cut = detections([(x.mean(), y.mean(), np.sqrt(len(x) / np.pi))])
    whole = cut._replace(at_edge=np.array([offset < 1])).completed(seen.shape)
    centre = 99.5 + (30 * offset - 100) * np.array([[1, 0], [0, -1], [-1, 0], [0, 1]][turns])
    assert whole.centres[0] == pytest.approx(centre, abs=2)
    assert whole.radii[0] == pytest.approx(30, abs=2)


def test_wandering_cells_keep_their_labels_and_daughters_name_their_parents():
    divisions = []
    for seed in range(3):
        truth, parents = wandering_cells(seed, 12)
        found = msseg.segment(fluorescent(truth), along="t", objects="auto")
        kept, steps = kept_labels(found.labels, truth)
        assert steps > 200 and kept >= 0.97 * steps
        divisions.append(right_parents(found.labels, found.table(), truth, parents))
    right, named, true = np.sum(divisions, axis=0)
    assert true >= 12 and 2 * right / (named + true) >= 0.9


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [((8, 1), (10, 1), [1, 2]), ((9, 0.5), (9, 1), [1, 2]), ((9, 1), (9, 1), [2, 1])],
)
def test_size_or_brightness_tells_apart_two_cells_that_pass_each_other(first, second, expected):
    """By their places alone, each is taken for the other."""
    objects = detections([(0, 0, *first), (20, 0, *second)], [(11, 9, *first), (9, -9, *second)])
    assert track(objects).tolist() == [1, 2, *expected]


@given(seeds, st.integers(4, 12), st.integers(15, 150))
def test_a_jump_of_the_stage_changes_no_label_and_adds_to_no_path(seed, across, distance):
    random = np.random.default_rng(seed)
    places = 60 * np.argwhere(np.ones((across, across))) + random.uniform(-20, 20, (across**2, 2))
    jump = distance * np.array([np.cos(seed), np.sin(seed)])
    drift = np.array([1.0, 0])
    moved = (places + t * drift + (t > 2) * jump for t in range(6))
    objects = detections(*([(*each, 8) for each in frame] for frame in moved))
    tracks = track(objects)
    assert tracks.tolist() == 6 * [*range(1, len(places) + 1)]
    assert own_steps(objects, tracks)[len(places) :] == pytest.approx(
        np.tile(drift, (5 * len(places), 1))
    )


@pytest.mark.parametrize("gap", range(1, MAX_GAP + 2))
def test_a_cell_may_be_unseen_for_a_few_frames(gap):
    frames = [[] if 6 <= t < 6 + gap else [(2 * t, 0, 8)] for t in range(14)]
    assert track(detections(*frames)).max() == 1 + (gap > MAX_GAP)


MOTHER = [[(50, 50, 12)]] * 4
DAUGHTERS = [[(50 - gap, 50, 8), (50 + gap, 51, 8)] for gap in (10, 13, 15, 16)]


@pytest.mark.parametrize(
    ("frames", "parents"),
    [
        (MOTHER + DAUGHTERS, [0, 1, 1]),
        ([*MOTHER, [], [], *DAUGHTERS], [0, 1, 1]),
        ([*MOTHER, DAUGHTERS[0][:1], *DAUGHTERS[1:]], [0, 1, 1]),
        ([*MOTHER, DAUGHTERS[0]], [0, 1, 1]),
        ([*MOTHER, DAUGHTERS[0], *MOTHER], [0, 0]),
        (MOTHER + [[(50, 50, 12), (75, 50, 12)]] * 4, [0, 0]),
        (MOTHER + [[(50, 50, 12), (66, 50, 3)]] * 4, [0, 0]),
    ],
    ids=["plain", "unseen", "late sister", "at the end", "pieces", "newcomer", "speck"],
)
def test_what_is_a_division(frames, parents):
    objects = detections(*frames)
    tracks = track(objects)
    assert (
        find_parents(objects, tracks)[np.unique(tracks, return_index=True)[1]].tolist() == parents
    )


def dividing():
    """Return the labels of a cell that divides, and of one that is missed in a frame."""
    frames = [2 * discs([(40, 40 + 3 * t)], 12, (80, 160)) for t in range(3)]
    pairs = [discs([(40 - gap, 49), (40 + gap, 49)], 9, (80, 160)) for gap in (10, 13, 16)]
    truth = np.array(frames + [np.where(pair, pair + 2, 0) for pair in pairs])
    for t in (0, 1, 3, 4, 5):
        truth[t] += discs([(15 + 10 * t, 120)], 6, (80, 160))
    return truth


@pytest.mark.parametrize("cell", [None, (2, 48, 48)])
def test_the_files_of_a_time_lapse_hold_its_lineage_and_its_times(run, cell):
    notes = {"axes": "TYX", "finterval": 1.5, "tunit": "min", "unit": "um"}
    image = photographed(dividing() > 0)
    tifffile.imwrite("a.tif", image, imagej=True, resolution=(2, 2), metadata=notes)
    options = {"along": "t", "objects": "auto"}
    if cell:
        with small_tiles(cell=cell):
            msseg.segment_file("a.tif", "msseg-out", save="table", **options)
    said = run("segment", "a.tif", "--along", "t", "--objects", "auto", "--save", "table").stdout
    assert "a.tif: 4 tracks" in said and ("already done" in said) == bool(cell)

    result = msseg.load("msseg-out/a.json")
    table = result.table()
    assert object_f1(result.labels, dividing(), 0.8) == 1
    assert dict(zip(table["label"], table["parent"], strict=True)) == {1: 0, 2: 0, 3: 2, 4: 2}
    assert (table["time_s"] == 90 * table["t"]).all()
    tracks = rows_of("msseg-out/a.tracks.csv")
    ends = [
        [int(row[k]) for k in ("track", "parent", "first_frame", "last_frame")] for row in tracks
    ]
    assert ends == [[1, 0, 0, 5], [2, 0, 0, 2], [3, 2, 3, 5], [4, 2, 3, 5]]
    expected = {"path_length": 50, "mean_speed": 10, "path_length_um": 25, "mean_speed_um": 5}
    for name, value in (expected | {"mean_speed_um_per_s": 5 / 90}).items():
        assert float(tracks[0][name]) == pytest.approx(value, rel=0.03)

    result.save("again", "a")
    for folder in ("msseg-out", "again"):
        with tifffile.TiffFile(f"{folder}/a.labels.tif") as tiff:
            assert tiff.imagej_metadata["finterval"] == 90


def test_an_empty_time_lapse_has_tables_without_rows(workdir):
    msseg.segment(np.zeros((3, 40, 40), np.uint8), along="t", objects="bright").save(
        ".", "a", "table"
    )
    assert rows_of("a.table.csv") == rows_of("a.tracks.csv") == []
    assert Path("a.tracks.csv").read_text().startswith("track,parent,first_frame,last_frame,path")


def test_each_format_gives_its_frame_interval(workdir):
    frames = np.zeros((3, 20, 30), np.uint8)
    for name, notes in {
        "step": {"TimeIncrement": 250, "TimeIncrementUnit": "ms"},
        "even": {"Plane": {"DeltaT": [0.0, 10.1, 20.0]}},
        "uneven": {"Plane": {"DeltaT": [0.0, 1.0, 20.0]}},
        "none": {},
    }.items():
        tifffile.imwrite(f"{name}.ome.tif", frames, metadata={"axes": "TYX", **notes})
    for write, name in zip(
        (write_czi, write_lif, write_nd2, write_zarr), ("czi", "lif", "nd2", "zarr"), strict=True
    ):
        write(f"a.{name}")
    days = np.array(["2024-01-01", "2024-01-03", "2024-01-05"], "datetime64[ns]")
    for image, interval in [
        ("step.ome.tif", 0.25),
        ("even.ome.tif", 10),
        ("uneven.ome.tif", None),
        ("none.ome.tif", None),
        ("a.czi", 2.5),
        ("a.lif", 0.01),
        ("a.nd2", 0.001),
        ("a.zarr", 60),
        (xarray.DataArray(frames, {"time": days}, ("time", "y", "x")), 2 * 86_400),
    ]:
        table = msseg.measure(np.ones((20, 30), int), image, along="t", frame=0)
        assert table.get("time_s", [None, None])[1] == interval, image


def volumes():
    """Return (t, z, y, x) balls in slices two pixels apart: one moves, and one divides."""
    z, y, x = np.indices((14, 64, 96))
    film = np.zeros((5, *z.shape), bool)
    for t, volume in enumerate(film):
        balls = [(14 + 2 * t, 16, 7)]
        balls += [(34, 60, 9)] if t < 2 else [(34, 60 + side * (5 + 2 * t), 7) for side in (-1, 1)]
        for row, column, radius in balls:
            volume |= (2 * z - 13) ** 2 + (y - row) ** 2 + (x - column) ** 2 <= radius**2
    return np.array([fluorescent(volume.astype(int)) for volume in film])


def test_volumes_are_linked_through_time_at_each_position(run):
    notes = {"axes": "TZYX", "TimeIncrement": 30, "PhysicalSizeX": 1, "PhysicalSizeZ": 2}
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        tiff.write(volumes(), metadata=notes)
        tiff.write(volumes()[:2], metadata=notes)
    words = ["--along", "z", "--frame", "all", "--objects", "auto", "--save", "table", "-j", "1"]
    assert "6 tracks -> " in run("segment", "a.ome.tif", *words).stderr
    rows = rows_of("msseg-out/a.ome.frames.csv")
    by_track = {}
    for row in rows:
        by_track.setdefault(row["track"], []).append(int(row["frame"]))
    assert sorted(by_track.values()) == [
        [0, 1],
        [0, 1, 2, 3, 4],
        [2, 3, 4],
        [2, 3, 4],
        [5, 6],
        [5, 6],
    ]
    mother = next(track for track, frames in by_track.items() if frames == [0, 1])
    for row in rows:
        assert row["parent"] == (mother if by_track[row["track"]] == [2, 3, 4] else "0")
        assert float(row["time_s"]) == 30 * (int(row["frame"]) % 5)
    mover = next(row for row in rows_of("msseg-out/a.ome.tracks.csv") if row["last_frame"] == "4")
    assert float(mover["path_length_um"]) == pytest.approx(8, abs=1)


def test_volumes_that_are_not_times_get_no_tracks(run):
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        for volume in volumes()[:2]:
            tiff.write(volume, metadata={"axes": "ZYX"})
    words = ["--along", "z", "--frame", "all", "--objects", "auto", "--save", "table", "-j", "1"]
    assert run("segment", "a.ome.tif", *words).exit_code == 0
    assert "track" not in rows_of("msseg-out/a.ome.frames.csv")[0]

"""OME-Zarr."""

import json
import os
import shutil
import tracemalloc
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import zarr
from microscopes import NAMES, VALUES, VOXEL, write_zarr
from tiling import scene, small_tiles
from zarr.codecs import BloscCodec, BytesCodec, ShardingCodec

import msseg
from msseg.image.calibration import PixelSize
from msseg.readers import omezarr
from msseg.readers.formats import decode
from msseg.readers.source import Source
from msseg.readers.stacks import Stack
from msseg.results import record

NOISE = np.random.default_rng(0).integers(0, 256, (32, 32), np.uint8)  # Blosc stores it as it is


def check_volume(path):
    image = Stack.of(Source(path), "z").read()
    assert np.array_equal(image.samples, np.moveaxis(VALUES[0], 1, 3))
    assert image.pixel_size == pytest.approx(PixelSize(**VOXEL))
    assert [band.name for band in image.bands] == NAMES


def edit(path, change):
    notes = json.loads(Path(path).read_text())
    change(notes)
    Path(path).write_text(json.dumps(notes))


@pytest.fixture
def reads(monkeypatch):
    """The number of samples in each read of an array."""
    sizes, read = [], zarr.Array.__getitem__
    monkeypatch.setattr(
        zarr.Array, "__getitem__", lambda *given: sizes.append((part := read(*given)).size) or part
    )
    return sizes


@pytest.mark.parametrize("axes", ["zcyx", "cxyz", "yxzc", "xczy"])
def test_axes_are_taken_by_their_names(workdir, axes):
    write_zarr("a.zarr", np.einsum(f"zcyx->{axes}", VALUES[0]), axes, version=2)
    check_volume("a.zarr")


def test_axes_with_other_names_are_taken_by_their_types_and_order(workdir):
    def rename(notes):
        for k, axis in enumerate(notes["multiscales"][0]["axes"]):
            axis["name"] = f"dim_{k}"

    write_zarr("a.zarr", VALUES[0], "zcyx", version=2)
    edit("a.zarr/.zattrs", rename)
    check_volume("a.zarr")


@pytest.mark.parametrize("output", ["physical", {"name": "physical"}])
def test_the_coordinate_systems_of_version_0_6_are_read(workdir, output):
    def upgrade(notes):
        pyramid = notes["attributes"]["ome"]["multiscales"][0]
        atlas = {"name": "atlas", "axes": [{"name": name, "unit": "meter"} for name in "czyx"]}
        pyramid["coordinateSystems"] = [atlas, {"name": "physical", "axes": pyramid.pop("axes")}]
        pyramid["coordinateTransformations"] = [{"type": "scale", "scale": [1e-6] * 4}]
        steps = pyramid["datasets"][0]["coordinateTransformations"]
        inner = [*steps, {"type": "translation", "translation": [0, 0, 5, 5]}]
        steps[0] = {"type": "sequence", "transformations": inner, "output": output}

    write_zarr("a.zarr", VALUES[0], "zcyx")
    edit("a.zarr/zarr.json", upgrade)
    check_volume("a.zarr")


def test_chunks_in_subfolders_are_found_without_a_separator(workdir):
    nested = {"name": "v2", "separator": "/"}
    write_zarr("a.zarr", VALUES[0], "zcyx", version=2, chunk_key_encoding=nested)
    edit("a.zarr/0/.zarray", lambda notes: notes.pop("dimension_separator"))
    check_volume("a.zarr")


def shard(location):
    inner = [BytesCodec(), BloscCodec()]
    codec = ShardingCodec(chunk_shape=(16, 16), codecs=inner, index_location=location)
    return {"serializer": codec, "compressors": None}


STORAGE = {
    "blosc 2": {"version": 2, "compressors": numcodecs.Blosc()},
    "blosc filter": {"version": 2, "compressors": None, "filters": [numcodecs.Blosc()]},
    "zlib": {"version": 2, "compressors": numcodecs.Zlib()},
    "lz4": {"version": 2, "compressors": numcodecs.LZ4()},
    "blosc 3": {"compressors": BloscCodec()},
    "zstd": {},
    "plain": {"compressors": None},
    "index first": shard("start"),
    "index last": shard("end"),
}


@pytest.mark.parametrize("storage", STORAGE)
def test_a_chunk_that_is_cut_short_is_refused(workdir, storage):
    write_zarr("a.zarr", NOISE, "yx", chunks=(32, 32), **STORAGE[storage])
    assert np.array_equal(decode("a.zarr").samples[..., 0], NOISE)
    (chunk,) = (path for path in Path("a.zarr/0").rglob("0*") if path.is_file())
    for size in (chunk.stat().st_size - 1, 500, 68, 8, 0):
        os.truncate(chunk, size)
        with pytest.raises(msseg.InputError, match=r"a\.zarr: is damaged or cut short"):
            Source("a.zarr").read()
    chunk.unlink()
    assert not decode("a.zarr").samples.any()


def test_a_codec_from_outside_the_format_gives_no_warning(workdir, recwarn):
    write_zarr("a.zarr", NOISE, "yx", compressors={"name": "numcodecs.zlib", "configuration": {}})
    recwarn.clear()
    assert np.array_equal(decode("a.zarr").samples[..., 0], NOISE)
    assert not recwarn


@pytest.mark.parametrize(
    ("file", "change", "cause"),
    [
        ("0/.zarray", dict.clear, "its array 0 is missing"),
        ("0/.zarray", lambda notes: notes.update(filters=[{"id": "pickle"}]), "pickled chunks"),
        (".zattrs", lambda notes: notes["multiscales"][0]["axes"].pop(), "axes y do not fit"),
    ],
)
def test_bad_metadata_is_refused_with_its_cause(workdir, file, change, cause):
    write_zarr("a.zarr", NOISE, "yx", version=2)
    edit(f"a.zarr/{file}", change)
    with pytest.raises(msseg.InputError, match=cause):
        Source("a.zarr").read()


@pytest.mark.parametrize(
    ("shape", "axes", "options", "cause"),
    [
        ((9_000_000, 512, 512), "zyx", "--along z", "512 x 512 x 9000000 pixels is past the limit"),
        ((9_000_000, 512, 512), "zyx", "--frame all", "9,000,000 frames is past the limit"),
        ((10**9, 16, 16), "cyx", "", "1000000000 bands is past the limit"),
        ((3, 20_000, 20_000), "zyx", "--along z", "--along decodes each slice whole"),
    ],
)
def test_limits_come_first(run, shape, axes, options, cause):
    write_zarr("a.zarr", shape, axes)
    outcome = run("segment", "a.zarr", "--mean-size", 500, *options.split())
    assert outcome.exit_code == 1 and cause in outcome.stderr and "TIFF" not in outcome.stderr


def test_one_volume_of_a_long_series_takes_little_memory(workdir):
    write_zarr("a.zarr", (5000, 400, 4, 4), "tzyx", chunks=(1, 400, 4, 4))["0"][4321] = 7
    tracemalloc.start()
    try:
        samples = Stack.of(Source("a.zarr", frame=4321), "z").read().samples
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    assert np.array_equal(samples, np.full((400, 4, 4, 1), 7))


def test_a_deep_chunk_is_decoded_once(workdir, reads):
    write_zarr("a.zarr", VALUES[0], "zcyx", chunks=(2, 1, 16, 16))
    check_volume("a.zarr")
    assert len(reads) == 2


def test_it_goes_through_the_tiles_by_window(workdir, reads):
    values = scene()[:200, :, :2]
    write_zarr("a.zarr", np.moveaxis(values, 2, 0), "cyx")
    with small_tiles(128):
        found = msseg.load(
            msseg.segment_file("a.zarr", "out", mean_size=300, bands="GFP", save=["table"])
        )
    assert max(reads) < values.size / 4
    assert found.table()["mean_GFP"][0] == pytest.approx(values[found.labels == 1, 1].mean())


def write_plate():
    for k, well in enumerate(["A/2/0", "A/10/0", "B/1/0"]):
        write_zarr("plate.zarr", VALUES[0, k, 0], "yx", group=well)


def test_the_wells_of_a_plate_are_frames(workdir):
    write_plate()
    for k in range(3):
        assert np.array_equal(decode("plate.zarr", k).samples[..., 0], VALUES[0, k, 0])


def test_a_plate_is_not_walked_for_each_well(run, monkeypatch):
    walks = []
    for module, name in [(omezarr, "_name_axes"), (record, "zarr_files")]:
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, real=real: walks.append(1) or real(*a))
    write_plate()
    words = "segment", "plate.zarr", "--frame", "all", "-b", 200, "-j", 1
    assert "3 segmented" in run(*words).stderr
    assert len(walks) == 2 * 3 + 1  # the wells are counted and then listed; the files are hashed
    shutil.copytree("plate.zarr/B/1", "plate.zarr/B/2")
    assert "4 segmented" in run(*words).stderr


def test_litter_changes_nothing(run, recwarn):
    write_plate()
    words = "segment", "plate.zarr", "--frame", 1, "-b", 200
    assert run(*words).exit_code == 0
    os.mkdir("plate.zarr/A/.trash")
    for name in (".DS_Store", "A/Thumbs.db", "A/2/0/0/._zarr.json", "A/.trash/0"):
        Path("plate.zarr", name).write_text("litter")
    assert "already done" in run(*words).stdout + run(*words).stderr
    assert np.array_equal(decode("plate.zarr", 1).samples[..., 0], VALUES[0, 1, 0])
    assert not recwarn

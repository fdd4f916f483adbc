"""What the microscopes' own formats have in common."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray
import zarr
from microscopes import NAMES, VALUES, VOXEL, write_czi, write_lif, write_nd2, write_zarr

import msseg
from msseg.readers import hyperstacks
from msseg.readers.formats import decode, read_header
from msseg.readers.stacks import find_slices

WRITERS = {"a.czi": write_czi, "a.lif": write_lif, "a.nd2": write_nd2, "a.ome.zarr": write_zarr}


@pytest.mark.parametrize("name", WRITERS)
def test_samples_axes_names_and_voxels_are_read(workdir, name):
    WRITERS[name](name)
    assert read_header(name).frames == 6
    for frame, (t, z) in enumerate(np.ndindex(2, 3)):
        assert np.array_equal(decode(name, frame).samples, np.moveaxis(VALUES[t, z], 0, 2))
    found = msseg.segment(name, along="z", frame=1, bands="gfp", mean_size=200)
    table = found.table()
    assert table["mean_DAPI"][0] == pytest.approx(VALUES[1, :, 0][found.labels == 1].mean())
    voxel = VOXEL | {"y": VOXEL["x"]} if name == "a.nd2" else VOXEL
    assert json.loads(found.save("out", "a").read_text())["pixel_size"] == voxel


def write_places(kind, times):
    """Write three places that are no slices, at each of some times."""
    values, name = VALUES[:times], f"a.{kind.split()[0]}"
    if kind == "nd2":
        write_nd2(name, values, "tp")
    elif kind == "lif tiles":
        write_lif(name, [(values, "tmcyx")])
    elif kind == "lif images":
        write_lif(name, [(values[:, k], "tcyx") for k in range(3)])
    elif kind == "zarr wells":
        for k in range(3):
            write_zarr(name, values[:, k], "tcyx", group=f"A/{k}/0")
    else:
        places = np.ndindex(values.shape[:3])
        write_czi(name, [(values[t, k, c], {"T": t, kind[-1]: k, "C": c}) for t, k, c in places])
    return name


@pytest.mark.parametrize("times", [1, 2])
@pytest.mark.parametrize("kind", ["nd2", "lif tiles", "lif images", "zarr wells", "czi H", "czi S"])
def test_along_joins_only_z_or_t(workdir, kind, times):
    slices = find_slices(write_places(kind, times), "z", 1)
    assert slices.stacks == 3
    assert np.array_equal(
        [decode(*each).samples[..., 0] for each in slices.planes], VALUES[:times, 1, 0]
    )
    assert ("has no z axis, so its t is taken for that" in slices.notices) == (times > 1)


def test_along_joins_an_xarrays_axis_of_any_name():
    image = xarray.DataArray(VALUES[0, :, 0], dims=["level", "y", "x"])
    assert [frame for _, frame in find_slices(image, "z").planes] == [0, 1, 2]


def test_a_folder_walk_takes_them_and_resumes(spawn, run):
    Path("in").mkdir()
    for name in ("a.czi", "a.lif", "a.ome.zarr"):
        WRITERS[name](Path("in", name))
    words = "segment", "in", "-b", 20, "--frame", 0
    process = spawn(*words, "-j", 2)
    assert "Warning" not in process.communicate()[1]
    assert {path.name for path in Path("msseg-out").glob("*.json")} == {
        f"a.{kind}.json" for kind in ("czi", "lif", "ome")
    }
    zarr.open_array("in/a.ome.zarr/0")[0, 0, 0, 0, 0] = 7
    assert "1 segmented, 2 already done" in run(*words, "-j", 1).stderr


@pytest.mark.parametrize(("name", "kind"), [("a.nd2", "ND2"), ("a.ome.zarr", "OME-Zarr")])
def test_without_the_extra_the_error_names_it(workdir, monkeypatch, name, kind):
    WRITERS[name](name)
    monkeypatch.setattr(hyperstacks, "installed", lambda package: False)
    with pytest.raises(msseg.InputError, match=rf"{name}: .*{kind}.*microscopy"):
        msseg.segment(name)


@pytest.mark.parametrize("name", ["a.czi", "a.lif", "a.nd2"])
@pytest.mark.parametrize("share", [0.01, 0.3, 0.8])
def test_a_file_cut_short_is_refused_in_one_line(run, name, share):
    WRITERS[name](name)
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: int(share * len(content))])
    outcome = run("segment", name, "--frame", 0)
    assert outcome.exit_code == 1
    assert [line.split(": ")[1] for line in outcome.stderr.splitlines()] == [name]
    assert "cut short" in outcome.stderr and "\\x" not in outcome.stderr


def test_a_qptiff_names_its_markers(workdir):
    with tifffile.TiffWriter("a.qptiff") as file:
        for name, plane in zip(NAMES, VALUES[0, 0], strict=True):
            text = (
                '<?xml version="1.0" encoding="utf-16"?><PerkinElmer-QPI-ImageDescription>'
                f"<ImageType>FullResolution</ImageType><Name>Opal</Name><Biomarker>{name}"
                "</Biomarker><Color>0,0,255</Color></PerkinElmer-QPI-ImageDescription>"
            )
            tags = {"description": text, "software": "PerkinElmer-QPI", "metadata": None}
            file.write(plane, resolution=(4e4, 2e4), resolutionunit="CENTIMETER", **tags)
    table = msseg.segment("a.qptiff", bandwidths=200).table()
    assert table["mean_GFP"] == pytest.approx([VALUES[0, 0, 1].mean()])
    assert table["area_um2"].tolist() == [600 * 0.25 * 0.5]

"""The microscopes' own formats, on files that are written here."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from pylibCZIrw import czi
from tiling import scene, small_tiles

import msseg
from msseg.readers import hyperstacks
from msseg.readers.formats import decode, read_header

VALUES = np.random.default_rng(0).integers(0, 4096, (2, 3, 2, 20, 30), np.uint16)  # t z c y x
COLOUR = np.random.default_rng(1).integers(0, 256, (20, 30, 3), np.uint8)
NAMES, VOXEL = ["DAPI", "GFP"], {"x": 0.25, "y": 0.5, "unit": "um", "z": 2.0}


def write_czi(path, compression="zstd1:ExplicitLevel=1;PreProcess=HiLoByteUnpack"):
    with czi.create_czi(str(path), compression_options=compression) as file:
        for t, z, c in np.ndindex(VALUES.shape[:3]):
            for left in (0, 15):  # two tiles of a mosaic
                tile = VALUES[t, z, c, :, left : left + 15, None].copy()
                file.write(tile, (left - 7, 40), {"T": t, "Z": z, "C": c})
        metres = {f"scale_{axis}": VOXEL[axis] * 1e-6 for axis in "xyz"}
        file.write_metadata(channel_names=dict(enumerate(NAMES)), **metres)


def write_zarr(path, values=VALUES, version=3, group=""):
    root = zarr.open_group(path, mode="a", zarr_format=version, path=group)
    root.create_array("0", data=values, chunks=(1, 1, 1, 16, 16))
    axes = [{"name": "t", "type": "time"}, {"name": "z", "unit": "nanometer"}]
    axes += [{"name": "c", "type": "channel"}, *({"name": a, "unit": "micrometer"} for a in "yx")]
    scale = [{"type": "scale", "scale": [1, 2000, 1, 0.5, 0.25]}]
    notes = {
        "multiscales": [
            {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": scale}]}
        ],
        "omero": {"channels": [{"label": name, "color": "00FF00"} for name in NAMES]},
    }
    root.attrs.update({"ome": notes} if version == 3 else notes)


def write_lif(path):
    """There is no writer, so this follows the format's description."""
    *steps, channel, row, column = VALUES.strides
    axes = [(1, 30, column, 0.25), (2, 20, row, 0.5), (3, 3, steps[1], 2), (4, 2, steps[0], 1)]
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{count}" Origin="0" Unit="m"'
        f' Length="{(count - 1) * side * 1e-6}" BytesInc="{step}" BitInc="0"/>'
        for number, count, step, side in axes
    )
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" LUTName="{name}"'
        f' Min="0" Max="65535" IsLUTInverted="0" BytesInc="{k * channel}" BitInc="0"'
        ' NameOfMeasuredQuantity="" Unit=""/>'
        for k, name in enumerate(NAMES)
    )
    text = (
        '<LMSDataContainerHeader Version="2"><Element Name="set"><Children><Element Name="a">'
        f"<Data><Image><ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}"
        f'</Dimensions></ImageDescription></Image></Data><Memory Size="{VALUES.nbytes}"'
        ' MemoryBlockID="M"/></Element></Children></Element></LMSDataContainerHeader>'
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(text) + 5, 0x2A, len(text))
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, VALUES.nbytes, 0x2A, 1) + b"M\0"
    Path(path).write_bytes(head + text.encode("utf-16-le") + block + VALUES.tobytes())


def nd2_entry(name, value):
    """Return one entry of ND2's metadata: its type, its name and its value. A dict nests."""
    kind = {bool: 1, int: 3, float: 6, str: 8, dict: 11}[type(value)]
    head = bytes([kind, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(nd2_entry(*item) for item in value.items())
        sizes = struct.pack("<IQ", len(value), len(head) + 12 + len(body))
        return head + sizes + body + bytes(8 * len(value))
    if isinstance(value, str):
        return head + f"{value}\0".encode("utf-16-le")
    return head + struct.pack({1: "<?", 3: "<I", 6: "<d"}[kind], value)


def write_nd2(path):
    """There is no writer, so this lays out the chunks of version 3. Its pixels are square."""
    times, slices, channels, height, width = VALUES.shape
    attributes = {"uiWidth": width, "uiHeight": height, "uiComp": channels}
    attributes |= {"uiWidthBytes": 2 * channels * width, "uiSequenceCount": times * slices}
    attributes |= {"uiBpcInMemory": 16, "uiBpcSignificant": 12}
    planes = {
        f"a{k}": {"sDescription": name, "uiColor": 0xFF00, "pFluorescentProbe": {"m_sName": name}}
        for k, name in enumerate(NAMES)
    }
    picture = {"bCalibrated": True, "dCalibration": VOXEL["x"]}
    picture["sPicturePlanes"] = {"uiCount": channels, "sPlaneNew": planes}
    along_z = {"eType": 4, "uLoopPars": {"uiCount": slices, "dZStep": VOXEL["z"]}}
    timing = {"uiCount": times, "dStart": 0.0, "dPeriod": 1.0, "dDuration": 2.0}
    loops = {"eType": 1, "uLoopPars": timing, "ppNextLevelEx": {"": along_z}}
    chunks = {
        b"ImageAttributesLV!": nd2_entry("SLxImageAttributes", attributes),
        b"ImageMetadataSeqLV|0!": nd2_entry("SLxPictureMetadata", picture),
        b"ImageMetadataLV!": nd2_entry("SLxExperiment", loops),
    }
    for number, frame in enumerate(VALUES.reshape(-1, channels, height, width)):
        chunks[b"ImageDataSeq|%d!" % number] = bytes(8) + np.moveaxis(frame, 0, 2).tobytes()

    def chunk(name, data, name_size=4072):
        head = struct.pack("<IIQ", 0x0ABECEDA, name_size, len(data))
        return head + name.ljust(name_size, b"\0") + data

    content = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32)
    index = b""
    for name, data in chunks.items():
        index += name + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    Path(path).write_bytes(content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index))


WRITERS = {
    "a.czi": write_czi,
    "plain.czi": lambda path: write_czi(path, "uncompressed:"),
    "zstd.czi": lambda path: write_czi(path, "zstd0:ExplicitLevel=1"),
    "a.lif": write_lif,
    "a.ome.zarr": write_zarr,
    "older.zarr": lambda path: write_zarr(path, version=2),
}


def check_whole(path, voxel=VOXEL):
    assert read_header(path).frames == 6
    for frame, (t, z) in enumerate(np.ndindex(2, 3)):
        assert np.array_equal(decode(path, frame).samples, np.moveaxis(VALUES[t, z], 0, 2))
    found = msseg.segment(path, along="z", frame=1, bands="gfp", mean_size=200)
    table = found.table()
    assert table["mean_DAPI"][0] == pytest.approx(VALUES[1, :, 0][found.labels == 1].mean())
    assert json.loads(found.save("out", "a").read_text())["pixel_size"] == voxel


@pytest.mark.parametrize("name", WRITERS)
def test_samples_axes_names_and_voxels_are_read(workdir, name):
    WRITERS[name](name)
    check_whole(name)


def test_an_nd2_file_is_read(workdir):
    write_nd2("a.nd2")
    check_whole("a.nd2", VOXEL | {"y": VOXEL["x"]})


@pytest.mark.parametrize("compression", ["uncompressed:", "zstd1:ExplicitLevel=1"])
def test_a_colour_czi_has_scenes_and_leaves_out_the_gaps_between_tiles(workdir, compression):
    with czi.create_czi("a.czi", compression_options=compression) as file:
        file.write(COLOUR[..., ::-1].copy(), scene=0)
        file.write(COLOUR[:8, :, ::-1].copy(), (100, 0), scene=1)
        file.write(COLOUR[12:, :, ::-1].copy(), (100, 12), scene=1)
    assert np.array_equal(decode("a.czi", 0).samples, COLOUR)
    found = msseg.segment("a.czi", frame=1, bandwidths=200)
    assert np.flatnonzero(found.labels[:, 0] == 0).tolist() == [8, 9, 10, 11]
    assert found.table()["mean_r"] == pytest.approx([COLOUR[..., 0][found.labels > 0].mean()])


def test_the_wells_of_a_zarr_plate_are_frames(workdir):
    for k, well in enumerate(["A/2/0", "A/10/0", "B/1/0"]):
        write_zarr("plate.zarr", VALUES[:1, k : k + 1], group=well)
    for k in range(3):
        assert np.array_equal(decode("plate.zarr", k).samples[..., 1], VALUES[0, k, 1])


def test_a_zarr_goes_through_the_tiles_by_window(workdir, monkeypatch):
    values, largest = scene()[:200, :, :2], []
    write_zarr("a.zarr", np.moveaxis(values, 2, 0)[None, None])
    with small_tiles(128):
        read = zarr.Array.__getitem__
        monkeypatch.setattr(
            zarr.Array,
            "__getitem__",
            lambda array, index: largest.append((part := read(array, index)).size) or part,
        )
        found = msseg.load(
            msseg.segment_file("a.zarr", "out", mean_size=300, bands="GFP", save=["table"])
        )
    assert max(largest) < values.size / 4
    assert found.table()["mean_GFP"][0] == pytest.approx(values[found.labels == 1, 1].mean())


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


@pytest.mark.parametrize(
    ("name", "kind"), [("a.czi", "CZI"), ("a.lif", "LIF"), ("older.zarr", "OME-Zarr")]
)
def test_without_the_extra_the_error_names_it(workdir, monkeypatch, name, kind):
    WRITERS[name](name)
    monkeypatch.setattr(hyperstacks, "installed", lambda package: False)
    with pytest.raises(msseg.InputError, match=rf"{name}: .*{kind}.*microscopy"):
        msseg.segment(name)


@pytest.mark.parametrize("name", ["a.czi", "plain.czi", "a.lif"])
@pytest.mark.parametrize("share", [0.01, 0.3, 0.8])
def test_a_file_cut_short_is_refused_in_one_line(run, name, share):
    WRITERS[name](name)
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: int(share * len(content))])
    outcome = run("segment", name, "--frame", 5)
    assert outcome.exit_code == 1
    assert [line.split(": ")[1] for line in outcome.stderr.splitlines()] == [name]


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

"""What is not read, or is read in a way that may surprise, is said."""

import re
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from PIL import Image
from scenes import read_image, shapes
from tiling import small_tiles

import msseg

PLANES = np.random.default_rng(0).integers(255, size=(4, 20, 30), dtype="u1")


def ome(images, uuid=""):
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{schema}" {uuid}>{images}</OME>'


def image(inner="", channels=1, slices=1, more=""):
    return (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint8"'
        f' SizeX="30" SizeY="20" SizeC="{channels}" SizeZ="{slices}" SizeT="1" {more}>'
        f"{inner}</Pixels></Image>"
    )


def write(path, planes, text):
    tifffile.imwrite(path, planes, photometric="minisblack", description=text, metadata=None)
    return path


def in_file(name, attributes):
    return (
        f'<TiffData {attributes}><UUID FileName="{name}.ome.tif">urn:uuid:{name}</UUID></TiffData>'
    )


@pytest.mark.parametrize("name", "ab")
def test_a_position_of_an_ome_set_has_its_own_channels_and_size(name, tmp_path):
    images = "".join(
        image(
            f'<Channel Name="{own}1"/><Channel Name="{own}2"/>' + in_file(own, 'PlaneCount="4"'),
            2,
            2,
            f'PhysicalSizeX="{size}" PhysicalSizeY="{size}"',
        )
        for own, size in (("a", 1), ("b", 2))
    )
    loaded = read_image(
        write(tmp_path / "renamed.tif", PLANES, ome(images, f'UUID="urn:uuid:{name}"')), frame=1
    )
    assert np.array_equal(loaded.samples, np.moveaxis(PLANES[2:], 0, 2))
    assert [band.name for band in loaded.bands] == [f"{name}1", f"{name}2"]
    assert loaded.pixel_size.x == 1 + (name == "b")


def test_a_channel_of_an_ome_set_has_its_own_name(tmp_path):
    data = in_file("a", 'IFD="0" FirstC="0"') + in_file("b", 'IFD="0" FirstC="1"')
    text = ome(image(f'<Channel Name="DAPI"/><Channel Name="GFP"/>{data}', 2), 'UUID="urn:uuid:b"')
    assert [band.name for band in read_image(write(tmp_path / "b.tif", PLANES[0], text)).bands] == [
        "GFP"
    ]


def test_an_ome_size_without_a_unit_is_in_micrometres(tmp_path):
    sizes = 'PhysicalSizeX="500" PhysicalSizeXUnit="nm" PhysicalSizeY="2"'
    path = write(tmp_path / "a.tif", PLANES[0], ome(image("<TiffData/>", more=sizes)))
    assert read_image(path).pixel_size == (500, pytest.approx(2000), "nm", None)


def test_millions_of_claimed_frames_are_refused(tmp_path):
    path = write(tmp_path / "a.tif", PLANES[0], ome(image("<TiffData/>", slices=20_000_000)))
    with pytest.raises(msseg.InputError, match="claims 20,000,000 planes"):
        read_image(path)


def test_a_slide_keeps_its_pixel_size(tmp_path):
    path = write(
        tmp_path / "a.svs", PLANES[0], "Aperio Image Library v12\n30x20|AppMag = 20|MPP = 0.4990"
    )
    assert read_image(path).pixel_size == (0.499, 0.499, "um", None)


def test_colours_in_planes_of_jpeg_are_read_as_gdal_does(tmp_path):
    options = {"dtype": "uint8", "compress": "jpeg", "interleave": "band", "photometric": "rgb"}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 96, 64, 3, **options) as file:
        file.write(np.moveaxis(shapes()[0], 2, 0))
    with rasterio.open(tmp_path / "a.tif") as file:
        assert read_image(tmp_path / "a.tif").samples.astype(int) == pytest.approx(
            np.moveaxis(file.read(), 0, 2).astype(int), abs=1
        )


@pytest.mark.parametrize("dtype", ["complex64", "complex_int16"])
def test_complex_samples_are_refused(dtype, tmp_path):
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 30, 20, 1, dtype=dtype) as file:
        file.write(PLANES[:1] * np.complex64(1j))
    with pytest.raises(msseg.InputError, match=r"a\.tif: holds complex values"):
        read_image(tmp_path / "a.tif")


def raw_vrt(folder):
    (folder / "a.vrt").write_text(
        '<VRTDataset rasterXSize="30" rasterYSize="20">'
        '<VRTRasterBand dataType="Byte" band="1" subClass="VRTRawRasterBand">'
        "<SourceFilename>a.img</SourceFilename></VRTRasterBand></VRTDataset>"
    )


def simple_vrt(folder):
    (folder / "a.vrt").write_text(
        '<VRTDataset rasterXSize="30" rasterYSize="20"><VRTRasterBand dataType="Byte" band="1">'
        '<SimpleSource><SourceFilename relativeToVRT="1">a.img</SourceFilename></SimpleSource>'
        "</VRTRasterBand></VRTDataset>"
    )


@pytest.mark.parametrize("write_vrt", [raw_vrt, simple_vrt])
def test_raw_samples_behind_a_vrt_may_spell_a_tag_but_not_be_short(write_vrt, tmp_path):
    samples = PLANES[0].copy()
    samples[0, :7] = list(b"<quiet>")
    with rasterio.open(tmp_path / "a.img", "w", "ENVI", 30, 20, 1, dtype="uint8") as file:
        file.write(samples, 1)
    write_vrt(tmp_path)
    assert np.array_equal(read_image(tmp_path / "a.vrt").samples[..., 0], samples)
    (tmp_path / "a.img").write_bytes(samples.tobytes()[:-40])
    with pytest.raises(msseg.InputError, match=r"the end of .*a\.img is missing"):
        read_image(tmp_path / "a.vrt")


@pytest.mark.parametrize("form", ["JPEG", "PNG", "TIFF"])
def test_an_image_behind_a_vrt_may_not_be_short(form, tmp_path):
    Image.fromarray(np.tile(PLANES[0], (9, 9))).save(path := tmp_path / "a.pic", form)
    rasterio.shutil.copy(path, tmp_path / "a.vrt", "VRT")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(msseg.InputError, match="damaged or cut short"):
        read_image(tmp_path / "a.vrt")


def test_a_header_does_not_make_xml_into_samples(tmp_path):
    (tmp_path / "a.hdr").write_text("ENVI\n")
    (tmp_path / "a.img").write_text("<Notes>none</Notes>")
    simple_vrt(tmp_path)
    with pytest.raises(msseg.InputError, match="holds no pixels"):
        read_image(tmp_path / "a.vrt")


def test_files_that_a_folder_passes_over_are_named(run):
    for name in ("a.oib", "b.ims", "c.vsi", "d.mrxs", "notes.txt", "e.tif.aux.xml"):
        Path(name).write_text("x")
    done = run("segment", ".", "-b", 20)
    assert done.exit_code == 0
    assert re.search("passed over 4 files .* a.oib, b.ims, c.vsi, d.mrxs;", done.stderr)


def test_a_mask_that_leaves_nothing_out_gets_a_notice(workdir):
    classes = shapes(zoom=2)[1] + 1
    tifffile.imwrite("classes.tif", classes)
    tifffile.imwrite("large.tif", shapes(zoom=2)[0])
    assert "nowhere 0" in read_image("large.tif", mask=classes).notices[0]
    assert not read_image("large.tif", mask=classes - 1).notices
    with small_tiles():
        path = msseg.segment_file("large.tif", "out", mask="classes.tif", mean_size=99)
    assert "nowhere 0" in path.read_text()


def test_a_list_of_photographs_gets_a_notice(workdir):
    Image.open("scene.png").save("other.png")
    assert "2 files are colour images" in read_image(["scene.png", "other.png"]).notices[0]


@pytest.mark.parametrize(
    ("words", "status", "advice"),
    [
        ("scene.png -b 20", 2, "try: msseg segment scene.png -b 20"),
        ("segment scene.png -b 10 30 9", 2, "-b 10:30:9"),
        ("segment scene.png -b xy=8 rgb=20", 2, "rgb=20: is no file"),
        ("segment scene.png --save table polygons", 2, "polygons: is no file"),
        ("segment scene.png -b 20 -o out.png", 0, "--out names a folder"),
    ],
)
def test_a_newcomers_slip_is_named(words, status, advice, run):
    done = run(*words.split())
    assert done.exit_code == status and advice in done.stderr
    assert not Path("msseg-out").exists()

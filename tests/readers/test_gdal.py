"""VRT, ENVI and .aux.xml."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from scenes import read_image

from msseg.errors import InputError

BANDS = np.random.default_rng(0).integers(1, 5000, (3, 20, 30)).astype("<u2")


def band(source, kind="UInt16", more=""):
    return (
        f'<VRTRasterBand dataType="{kind}">{more}<SimpleSource><SourceFilename relativeToVRT="1">'
        f"{source}</SourceFilename></SimpleSource></VRTRasterBand>"
    )


def vrt(*bands, name="a.vrt"):
    Path(name).write_text(
        f'<VRTDataset rasterXSize="30" rasterYSize="20">{"".join(bands)}</VRTDataset>'
    )
    return name


def test_a_vrt_of_unlike_bands(run):
    height = np.where(BANDS[1] < 200, -9999, BANDS[1] / 7).astype(np.float32)
    tifffile.imwrite("one.tif", BANDS[0])
    tifffile.imwrite("two.tif", height)
    notes = "<Description>height</Description><NoDataValue>-9999</NoDataValue>"
    licence = '<Metadata><MDI key="licence">https://example.org</MDI></Metadata>'
    image = read_image(vrt(licence, band("one.tif"), band("two.tif", "Float32", notes)))
    assert np.array_equal(image.samples, np.dstack([BANDS[0], height]))
    assert np.array_equal(image.mask, height > 0) and image.bands[1].name == "height"

    run("segment", "a.vrt", "-b", 20)
    assert "already done" in run("segment", "a.vrt", "-b", 20).stdout
    tifffile.imwrite("one.tif", BANDS[2])
    assert "already done" not in run("segment", "a.vrt", "-b", 20).stdout


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (band("/vsicurl/http://127.0.0.1:9/a.tif"), "only plain local files"),
        (band("http://127.0.0.1:9/a.tif"), "only plain local files"),
        (band("WMS:http://127.0.0.1:9/"), "not a plain local file"),
        (band("inner.vrt"), "only plain local files"),
        (band("service.xml"), "only local files"),
        (
            '<VRTRasterBand><SimpleSource sourcefilename="/vsis3/a/b"/></VRTRasterBand>',
            "only plain",
        ),
        (band("gone.tif"), "gone.tif, which is missing"),
        (band("a.vrt"), "names itself"),
        (band("scene.png", more="<PixelFunctionCode>import os</PixelFunctionCode>"), "holds code"),
        ("<VRTRasterBand>", "damaged"),
    ],
)
def test_a_vrt_is_refused_before_gdal_sees_it(text, cause, workdir, monkeypatch):
    monkeypatch.delattr("rasterio.open")
    vrt(band("/vsizip/a.zip/a.tif"), name="inner.vrt")
    Path("service.xml").write_text("<GDAL_WMS></GDAL_WMS>")
    with pytest.raises(InputError, match=f"^a.vrt: .*{cause}"):
        read_image(vrt(text))


def envi(stem, interleave="bsq"):
    axes = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]
    Path(f"{stem}.dat").write_bytes(BANDS.transpose(axes).tobytes())
    Path(f"{stem}.hdr").write_text(
        "ENVI\nsamples = 30\nlines = 20\nbands = 3\ndata type = 12\nbyte order = 0\n"
        f"interleave = {interleave}\nband names = {{one, two, three}}\n"
    )


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("given", ["scene.dat", "scene.hdr"])
def test_envi(interleave, given, workdir):
    envi("scene", interleave)
    image = read_image(given, bands=["three", "one"])
    assert np.array_equal(image.samples, np.dstack([BANDS[2], BANDS[0]]))
    assert read_image("scene.png").samples.shape == (64, 96, 3)
    Path("scene.dat").write_bytes(BANDS.tobytes()[:-10])
    with pytest.raises(InputError, match="cut short"):
        read_image(given)


def test_a_folder_without_images_gives_its_envi_files(run):
    Path("in").mkdir()
    envi("in/a")
    assert "in/a.dat: " in run("segment", "in", "-b", 20).stdout


def test_no_data_in_the_notes_beside_a_file(workdir):
    tifffile.imwrite("a.tif", BANDS[0] % 9, extratags=[(42113, "s", 0, "2")])  # overruled
    notes = '<PAMRasterBand band="1"><NoDataValue>4</NoDataValue></PAMRasterBand>'
    Path("a.tif.aux.xml").write_text(f"<PAMDataset>{notes}</PAMDataset>")
    assert np.array_equal(read_image("a.tif").mask, BANDS[0] % 9 != 4)


def test_a_world_file_that_cannot_be_read_gets_a_notice(workdir):
    Path("scene.pgw").write_text("nonsense")
    assert "scene.pgw is ignored" in read_image("scene.png").notices[0]


@pytest.mark.parametrize("form", ["palette", "alpha", "mask"])
def test_an_open_datasets_palette_alpha_and_mask(form, workdir):
    colours, used = np.uint8([[9, 9, 9], [250, 0, 0], [0, 99, 200]]), BANDS[0] % 3 > 0
    truth = colours[BANDS[0] % 3]
    planes = [BANDS[0] % 3] if form == "palette" else [*truth.transpose(2, 0, 1)]
    planes += [255 * used] * (form == "alpha")
    with rasterio.open("a.tif", "w", "GTiff", 30, 20, len(planes), dtype="uint8") as file:
        file.write(np.uint8(planes))
        if form == "palette":
            file.write_colormap(1, {k: (*each, 255) for k, each in enumerate(colours.tolist())})
            file.nodata = 0
        if form == "mask":
            file.write_mask(used)
    with rasterio.open("a.tif") as file:
        image = read_image(file)
    assert np.array_equal(image.mask, used) and np.array_equal(image.samples[used], truth[used])
    with pytest.raises(InputError, match="closed"):
        read_image(file)

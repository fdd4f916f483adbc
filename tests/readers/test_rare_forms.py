"""Forms that a decoding library gets wrong or gives up on, built here bit by bit."""

import io
import itertools
import struct
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import rasterio
import rasterio.shutil
import tifffile
from PIL import Image, ImageCms
from scenes import read_image

import msseg
from msseg.errors import InputError
from msseg.readers import jpegxl

ROWS, COLUMNS = np.indices((48, 64))
SMOOTH = np.dstack([4 * ROWS, 3 * COLUMNS, ROWS + COLUMNS]).astype(np.uint8)
USED = (ROWS >= 16) | (COLUMNS >= 40)


@pytest.fixture
def path(tmp_path, capfd):
    yield tmp_path / "image"
    assert capfd.readouterr() == ("", "")


def saved(array, form, **options):
    file = io.BytesIO()
    Image.fromarray(array).save(file, form, **options)
    return file.getvalue()


def plain_tiff(strips, tags):
    """Return a TIFF of these strips, which start at byte 8, and these tags of whole numbers."""
    starts = list(itertools.accumulate(map(len, strips), initial=8))
    tags = {273: starts[:-1], 279: list(map(len, strips))} | tags
    body, entries = b"".join(strips), b""
    for code, values in sorted(tags.items()):
        values = np.atleast_1d(values).astype("<u4")
        entries += struct.pack(
            "<HHII", code, 4, len(values), 8 + len(body) if values[1:].size else values[0]
        )
        body += values.tobytes()
    return (
        b"II*\0"
        + struct.pack("<I", 8 + len(body))
        + body
        + struct.pack("<H", len(tags))
        + entries
        + bytes(4)
    )


def gdal(path, bands, **options):
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=bands.dtype, **options
    ) as file:
        file.write(bands)


def test_a_fax_with_an_empty_run(path):
    horizontal, same_place = "001", "1"
    white, black = {0: "00110101", 2: "0111", 4: "1011", 8: "10011"}, {0: "0000110111", 4: "011"}
    # Eight white pixels in two runs with no black between them, then four black, and white.
    first = horizontal + white[4] + black[0] + horizontal + white[4] + black[4] + same_place
    bits = first + same_place * 5 + "000000000001" * 2
    data = int(bits.ljust(-(-len(bits) // 8) * 8, "0"), 2).to_bytes(-(-len(bits) // 8))
    path.write_bytes(plain_tiff([data], {256: 16, 257: 2, 258: 1, 259: 4, 262: 0, 278: 2}))
    rows = read_image(path).samples[..., 0]
    assert rows[0].tolist() == [255] * 8 + [0] * 4 + [255] * 4
    assert np.array_equal(rows > 0, Image.open(path))


@pytest.mark.parametrize("compression", ["group3", "group4", "tiff_ccitt"])
def test_each_page_of_a_fax(compression, path):
    pages = [Image.fromarray((ROWS + k * COLUMNS) % 7 < 3) for k in (1, 2)]
    pages[0].save(path, "TIFF", compression=compression, append_images=pages[1:], save_all=True)
    for frame, page in enumerate(pages):
        assert np.array_equal(read_image(path, frame=frame).samples[..., 0] > 0, page)


@pytest.mark.parametrize(
    ("code", "compress"),
    [(8, zlib.compress), (5, imagecodecs.lzw_encode), (50000, imagecodecs.zstd_encode)],
)
@pytest.mark.parametrize("rows", [20, 100])
def test_a_last_strip_padded_to_full_height(code, compress, rows, path):
    padded = np.pad(SMOOTH[..., 0], ((0, -48 % rows), (0, 0)))
    strips = [bytes(compress(strip.tobytes())) for strip in padded.reshape(-1, rows, 64)]
    tags = {256: 64, 257: 48, 258: 8, 259: code, 262: 1, 278: rows}
    path.write_bytes(plain_tiff(strips, tags))
    assert np.array_equal(read_image(path).samples, SMOOTH[..., :1])
    if code == 8:
        path.write_bytes(plain_tiff([*strips[:-1], strips[-1][:-4] + b"oops"], tags))
        with pytest.raises(InputError, match="damaged"):
            read_image(path)


def test_old_style_jpeg(path):
    """The strip holds only the coded scan; tag 513 points at the JPEG's header."""
    jpeg = saved(SMOOTH, "JPEG", quality=95)
    scan = jpeg.index(b"\xff\xda") + 14
    tags = {256: 64, 257: 48, 258: [8] * 3, 259: 6, 262: 6, 277: 3, 278: 48, 512: 1}
    tags |= {273: 8 + scan, 279: len(jpeg) - scan, 513: 8, 514: scan}
    path.write_bytes(plain_tiff([jpeg], tags))
    assert np.abs(read_image(path).samples - SMOOTH.astype(int)).mean() < 3


@pytest.mark.parametrize("compress", ["lerc", "lerc_zstd"])
@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"interleave": "band"},
        {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True},
    ],
)
def test_lerc_keeps_its_mask(compress, layout, path):
    bands = np.where(USED, np.moveaxis(SMOOTH, 2, 0), np.nan).astype(np.float32)
    gdal(path, bands, compress=compress, nodata=np.nan, **layout)
    image = read_image(path)
    assert np.array_equal(image.mask, USED)
    assert np.array_equal(image.samples[USED], SMOOTH[USED])


def test_lerc_with_alpha(path):
    gdal(path, np.array([*np.moveaxis(SMOOTH, 2, 0), 255 * USED], np.uint8), compress="lerc")
    image = read_image(path)
    assert np.array_equal(image.mask, USED)
    assert np.array_equal(image.samples[USED], SMOOTH[USED])


def test_a_mask_beside_the_file_is_applied_and_watched(run, workdir):
    gdal("a.tif", np.moveaxis(SMOOTH, 2, 0))
    run("segment", "a.tif", "-b", 20)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open("a.tif", "r+") as file:
        file.write_mask(USED)
    assert "already done" not in run("segment", "a.tif", "-b", 20).stdout
    assert np.array_equal(msseg.load("msseg-out/a.json").labels > 0, USED)
    tifffile.imwrite("a.tif.msk", np.ones((5, 5), np.uint8))
    assert "a.tif: its mask a.tif.msk: " in run("segment", "a.tif").stderr


def test_gdals_mask_in_a_jpeg(workdir):
    gdal("a.tif", np.moveaxis(SMOOTH, 2, 0))
    with rasterio.open("a.tif", "r+") as file:
        file.write_mask(USED & (COLUMNS != 43))
    rasterio.shutil.copy("a.tif", "a.jpg", driver="JPEG")
    assert np.array_equal(read_image("a.jpg").mask, USED & (COLUMNS != 43))


def test_lossy_jpeg_xl_with_a_profile_is_not_left_in_linear_light(path):
    """The encoder writes a profile only for a recompressed JPEG, so graft that header on."""
    dark = SMOOTH // 4
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    jpeg = saved(dark, "JPEG", icc_profile=profile)
    donor = jpegxl._codestream(bytes(imagecodecs.jpegxl_encode_jpeg(jpeg)))
    lossy = bytes(imagecodecs.jpegxl_encode(dark, distance=0.3, lossless=False, usecontainer=False))
    header = jpegxl.parse_header(donor)
    head = bytearray(donor)
    head[(header.depth_bit + 5) // 8] |= 1 << (header.depth_bit + 5) % 8  # "coded as XYB"
    for end, start in itertools.product(range(200, len(head)), range(4, 9)):
        try:
            linear = imagecodecs.jpegxl_decode(data := bytes(head[:end]) + lossy[start:])
            break
        except (imagecodecs.JpegxlError, RuntimeError):
            continue
    assert linear.mean() < dark.mean() / 4
    path.write_bytes(data)
    samples = read_image(path).samples
    assert samples.dtype == np.uint8 and np.abs(samples - dark.astype(int)).mean() < 1


def box(kind, body):
    return struct.pack(">I4s", 8 + len(body), kind) + body


def with_crop(avif, *fractions):
    """Add a clean aperture to the only item. The old `meta` box becomes free space."""
    start = avif.index(b"meta") - 4
    end = start + int.from_bytes(avif[start : start + 4])
    ipco, ipma = avif.index(b"ipco"), avif.index(b"ipma")
    properties, links = avif[ipco + 4 : ipma - 4], bytearray(avif[ipma + 4 : end])
    links[10] += 1
    links.append(0x80 | links[10])
    clap = box(b"clap", struct.pack(">8i", *fractions))
    meta = avif[start + 8 : ipco - 12] + box(
        b"iprp", box(b"ipco", properties + clap) + box(b"ipma", links)
    )
    return avif[: start + 4] + b"free" + avif[start + 8 :] + box(b"meta", meta)


@pytest.mark.parametrize("bits", [8, 10])
def test_an_avif_is_cropped(bits, path):
    stored = SMOOTH if bits == 8 else SMOOTH.astype(np.uint16) * 4
    avif = bytes(imagecodecs.avif_encode(stored, level=100, bitspersample=bits))
    path.write_bytes(with_crop(avif, 20, 1, 30, 1, 12, 2, -3, 1))
    assert np.array_equal(read_image(path).samples, stored[6:36, 28:48])
    path.write_bytes(with_crop(avif, 20, 1, 30, 1, 99, 1, 0, 1))
    with pytest.raises(InputError, match="crop lies outside"):
        read_image(path)


@pytest.mark.parametrize("form", ["avif", "heic"])
@pytest.mark.parametrize("bands", [1, 3])
def test_grey_with_alpha_is_one_band_and_grey_rgb_three(form, bands, path):
    array = np.dstack([SMOOTH[..., 0]] * bands + [255 * USED]).astype(np.uint8)
    if form == "avif":
        path.write_bytes(imagecodecs.avif_encode(array, level=100))
    else:
        mode = "LA" if bands == 1 else "RGBA"
        pillow_heif.from_bytes(mode, (64, 48), array.tobytes()).save(path, quality=-1)
    image = read_image(path)
    assert image.samples.shape == (48, 64, bands) and np.array_equal(image.mask, USED)
    assert np.abs(image.samples[USED] - array[USED][:, :1].astype(int)).max() <= 2


def test_a_bmp_with_unusual_bit_fields_is_not_called_damaged(path):
    header = struct.pack("<IiiHHI20x3I", 40, 2, 2, 1, 32, 3, 0xFF000000, 0xFF0, 0xFF0000)
    path.write_bytes(b"BM" + struct.pack("<III", 82, 0, 66) + header + bytes(16))
    with pytest.raises(InputError, match=r"cannot be read \(Unsupported BMP bitfields"):
        read_image(path)


@pytest.mark.parametrize("shape", [(3, 40, 50), (12, 40, 50), (30, 200, 100)])
def test_slices_taken_for_bands_get_a_notice(shape):
    assert "give channel_axis=0" in read_image(np.zeros(shape, np.uint8)).notices[0]


def test_floats_where_white_is_zero_are_inverted(path):
    tifffile.imwrite(path, np.float32(ROWS / 47), photometric="miniswhite")
    np.testing.assert_allclose(read_image(path).samples[..., 0], 1 - ROWS / 47, atol=1e-6)


def test_offset_lab_is_signed_lab_plus_128(path):
    signed = np.dstack([5 * ROWS, COLUMNS - 32, 20 - ROWS])
    tifffile.imwrite(path, signed.astype(np.uint8), photometric="cielab")
    truth = read_image(path).samples
    tifffile.imwrite(path, np.uint8(np.add(signed, (0, 128, 128))), photometric="icclab")
    assert np.array_equal(read_image(path).samples, truth)


def test_an_imagej_composite_is_shown_in_its_own_colours(path):
    tints = np.uint8([[0, 1, 0], [1, 0, 1]])
    tables = [np.outer(tint, np.arange(256, dtype=np.uint8)) for tint in tints]
    channels = np.uint8([255 * (COLUMNS < 32), 255 * (COLUMNS >= 32)])
    tifffile.imwrite(path, channels, imagej=True, metadata={"axes": "CYX", "LUTs": tables})
    assert np.array_equal(msseg.segment(path, bandwidths=20).image[0, [0, -1]] > 99, tints)

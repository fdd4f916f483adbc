"""Containers, depths, colours, transparency and frames, outside TIFF."""

import struct
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, ImageCms
from scenes import read_image

from msseg.errors import InputError
from msseg.readers.label_images import read_labels

pytestmark = pytest.mark.filterwarnings("error")

RGB = np.random.default_rng(0).integers(1, 256, (10, 14, 3), dtype=np.uint8)
DEEP = np.random.default_rng(1).integers(1, 65536, (10, 14, 3), dtype=np.uint16)
GREY = RGB[..., :1].copy()
SMOOTH = np.dstack([*np.mgrid[40:88, 100:164], np.full((48, 64), 200)]).astype(np.uint8)
USED = np.ones((10, 14), bool)
USED[2:5, 3:9] = False
T = Image.Transpose
STORED = {
    2: T.FLIP_LEFT_RIGHT,
    3: T.ROTATE_180,
    4: T.FLIP_TOP_BOTTOM,
    5: T.TRANSPOSE,
    6: T.ROTATE_90,
    7: T.TRANSVERSE,
    8: T.ROTATE_270,
}
ADOBE = imagecodecs.cms_profile("adobergb")


@pytest.fixture
def path(tmp_path, capfd):
    """A name that says nothing of the format. Nothing may be printed while it is read."""
    yield tmp_path / "image"
    assert capfd.readouterr() == ("", "")


def image(array):
    return Image.fromarray(array[..., 0] if array.shape[2:] == (1,) else array)


def with_alpha(array, top=255):
    return np.dstack([array, (USED * top).astype(array.dtype)])


def exif(orientation):
    tags = Image.Exif()
    tags[274] = orientation
    return tags


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)


def close(actual, expected, tolerance=3):
    assert actual.shape == expected.shape
    assert np.abs(actual.astype(float) - expected).mean() < tolerance


@pytest.mark.parametrize("kind", ["PNG", "BMP", "PPM", "WEBP", "TGA", "PCX", "QOI", "JPEG2000"])
def test_lossless_containers(path, kind):
    image(RGB).save(path, kind, lossless=True)
    same(read_image(path).samples, RGB)


ENCODERS = {
    "png": (16, imagecodecs.png_encode),
    "jp2": (16, lambda a: imagecodecs.jpeg2k_encode(a, reversible=True)),
    "j2k": (12, lambda a: imagecodecs.jpeg2k_encode(a, codecformat="j2k", bitspersample=12)),
    "jxl": (16, lambda a: imagecodecs.jpegxl_encode(a, lossless=True)),
    "jxl10": (10, lambda a: imagecodecs.jpegxl_encode(a, lossless=True, bitspersample=10)),
    "avif10": (10, lambda a: imagecodecs.avif_encode(a, 100, bitspersample=10, speed=10)),
    "avif12": (12, lambda a: imagecodecs.avif_encode(a, 100, bitspersample=12, speed=10)),
    "jpeg": (16, lambda a: imagecodecs.jpeg8_encode(a, lossless=True, bitspersample=16)),
}


@pytest.mark.parametrize("bands", [1, 3])
@pytest.mark.parametrize("kind", ENCODERS)
def test_deep_samples_keep_every_bit(path, kind, bands):
    bits, encode = ENCODERS[kind]
    expected = DEEP[..., :bands] >> (16 - bits)
    path.write_bytes(encode(expected.squeeze()))
    loaded = read_image(path)
    same(loaded.samples, expected)
    assert loaded.norm.setting() == [0, 2**bits - 1]


@pytest.mark.parametrize("bands", [1, 3])
@pytest.mark.parametrize("kind", ["png", "jxl", "jxl10", "avif10"])
def test_deep_alpha(path, kind, bands):
    bits, encode = ENCODERS[kind]
    expected = DEEP[..., :bands] >> (16 - bits)
    path.write_bytes(encode(with_alpha(expected, top=1)))
    loaded = read_image(path)
    same(loaded.mask, USED)
    same(loaded.samples[USED], expected[USED])


def test_twelve_bit_jpeg(path):
    path.write_bytes(imagecodecs.jpeg8_encode(SMOOTH * np.uint16(16), 98, bitspersample=12))
    close(read_image(path).levels(), SMOOTH)


@pytest.mark.parametrize(
    ("start", "body"),
    [(b"P6", DEEP.astype(">u2").tobytes()), (b"P3", " ".join(map(str, DEEP.ravel())).encode())],
    ids=["binary", "text"],
)
def test_deep_netpbm(path, start, body):
    path.write_bytes(start + b"\n# 3 notes\n14 10\n65535\n" + body)
    same(read_image(path).samples, DEEP)


def test_more_bands_in_jpeg_2000_and_jpeg_xl(path):
    four = with_alpha(RGB)
    path.write_bytes(imagecodecs.jpeg2k_encode(four, reversible=True, codecformat="j2k"))
    same(read_image(path).samples, four)
    planes = np.moveaxis(four, 2, 0).copy()
    options = {"lossless": True, "planar": True, "photometric": "gray"}
    path.write_bytes(imagecodecs.jpegxl_encode(planes, **options))
    same(read_image(path).samples, four)


@pytest.mark.parametrize("bits", [8, 10])
def test_heic(path, bits):
    stored = SMOOTH if bits == 8 else SMOOTH * np.uint16(257)
    stored = np.rot90(np.dstack([stored, np.full_like(stored[..., 0], stored.max())])).copy()
    stored[:16, :, 3] = 0
    mode = "RGBA" if bits == 8 else "RGBA;16"
    heif = pillow_heif.from_bytes(mode, (48, 64), stored.tobytes())
    heif.save(path, quality=-1, chroma=444, exif=exif(6).tobytes())
    loaded = read_image(path)
    assert loaded.norm.setting() == [0, 2**bits - 1]
    assert loaded.mask[:, :48].all() and not loaded.mask[:, 48:].any()
    close(loaded.levels()[:, :48], SMOOTH[:, :48])


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "WEBP", "AVIF", "TIFF"])
@pytest.mark.parametrize("orientation", STORED)
def test_orientations(path, kind, orientation):
    stored = image(SMOOTH).transpose(STORED[orientation])
    options = {} if kind == "TIFF" else {"quality": 95, "speed": 10}
    stored.save(path, kind, exif=exif(orientation), **options)
    close(read_image(path).samples, SMOOTH)
    with Image.open(path) as opened:
        close(read_image(opened).samples, SMOOTH)


def test_jpeg_xl_is_turned_once(path):
    image(SMOOTH).transpose(STORED[6]).save(path, "JPEG", exif=exif(6), quality=95)
    path.write_bytes(imagecodecs.jpegxl_encode_jpeg(path.read_bytes()))
    close(read_image(path).samples, SMOOTH)


def test_deep_png_turns_with_its_mask_and_ignores_a_bad_chunk(path):
    data = imagecodecs.png_encode(np.rot90(with_alpha(DEEP)).copy())
    late = chunk(b"eXIf", exif(6).tobytes()[6:])
    path.write_bytes(data[:33] + chunk(b"sBIT", b"1") + data[33:-12] + late + data[-12:])
    loaded = read_image(path)
    same(loaded.samples, DEEP)
    same(loaded.mask, USED)


@pytest.mark.parametrize(("mode", "kind"), [("LA", "PNG"), ("P", "PNG"), ("P", "GIF")])
def test_grey_stays_grey(path, mode, kind):
    image(GREY).convert(mode).save(path, kind)
    same(read_image(path).samples, GREY)


@pytest.mark.parametrize("kind", ["PNG", "BMP", "PPM", "TIFF"])
def test_one_bit(path, kind):
    image(USED).save(path, kind)
    same(read_image(path).samples[..., 0], USED * np.uint8(255))
    same(read_labels(path), USED.astype(np.uint8))


def test_two_bit_png_with_a_colour_key(path):
    header = chunk(b"IHDR", struct.pack(">2I5B", 4, 1, 2, 0, 0, 0, 0))
    pixels = chunk(b"IDAT", zlib.compress(bytes([0, 0b00011011])))
    key = chunk(b"tRNS", b"\0\2")
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + header + key + pixels + chunk(b"IEND", b""))
    loaded = read_image(path)
    assert loaded.samples.ravel().tolist() == [0, 85, 170, 255]
    assert loaded.mask.tolist() == [[True, True, False, True]]
    assert read_labels(path).tolist() == [[0, 1, 2, 3]]


@pytest.mark.parametrize("kind", ["PNG", "WEBP", "TGA", "JPEG2000", "TIFF"])
def test_alpha(path, kind):
    image(with_alpha(RGB)).save(path, kind, lossless=True)
    loaded = read_image(path)
    same(loaded.mask, USED)
    same(loaded.samples[USED], RGB[USED])


@pytest.mark.parametrize("array", [RGB, GREY, DEEP, DEEP[..., :1]])
def test_png_colour_keys(path, array):
    holed = array * USED[..., None]
    holed[0, 0, 1:] = 0
    data = imagecodecs.png_encode(holed.squeeze())
    path.write_bytes(data[:33] + chunk(b"tRNS", bytes(2 * array.shape[2])) + data[33:])
    loaded = read_image(path)
    same(loaded.mask, USED)
    same(loaded.samples, holed)


@pytest.mark.parametrize(("kind", "key"), [("PNG", 0), ("PNG", b"\0\x80"), ("GIF", 0)])
def test_palette_transparency(path, kind, key):
    indexed = image(USED.astype(np.uint8))
    indexed.putpalette([9, 9, 9, 200, 10, 30])
    indexed.save(path, kind, transparency=key)
    loaded = read_image(path)
    same(loaded.mask, USED)
    assert (loaded.samples[USED] == (200, 10, 30)).all()


@pytest.mark.parametrize("kind", ["JPEG", "TIFF", "JPEG2000"])
def test_cmyk(path, kind):
    inks = np.dstack([255 - SMOOTH, np.full((48, 64), 51, np.uint8)])
    Image.frombytes("CMYK", (64, 48), inks.tobytes()).save(path, kind)
    close(read_image(path).samples, SMOOTH * 0.8)


@pytest.mark.parametrize("mode", ["YCbCr", "HSV", "RGBX", "RGBA", "CMYK", "LAB"])
def test_pillow_modes(mode):
    close(read_image(image(SMOOTH).convert(mode)).samples, SMOOTH)


def adobe_to_srgb(values):
    matrix = np.array([[1.39836, -0.39836, 0], [0, 1, 0], [0, -0.04293, 1.04293]])
    return encoded(values**2.19921875 @ matrix.T)


def encoded(linear):
    linear = linear.clip(0, 1)
    return 255 * np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)


@pytest.mark.parametrize("array", [RGB, DEEP, (RGB / 255).astype(np.float32)])
def test_profiles_convert_to_srgb(path, array):
    unit = array / (1 if array.dtype.kind == "f" else np.iinfo(array.dtype).max)
    tifffile.imwrite(path, array, photometric="rgb", iccprofile=ADOBE)
    assert read_image(path).samples.dtype == array.dtype
    close(read_image(path).levels(), adobe_to_srgb(unit), 0.5)
    linear = imagecodecs.cms_profile("gray", gamma=1.0)
    tifffile.imwrite(path, array[..., 0], iccprofile=linear)
    close(read_image(path).levels(), encoded(unit[..., :1]), 0.5)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_cmyk_profile(path, dtype):
    # A press on which only black shows, so that half of every ink gives L = 50: level 118.
    grid = bytes([255, 128, 128, 0, 128, 128]) * 8
    matrix, ramp = (np.eye(3) * 65536).astype(">i4").tobytes(), bytes(range(256))
    table = b"mft1\0\0\0\0\4\3\2\0" + matrix + ramp * 4 + grid + ramp * 3
    header = struct.pack(">I4xI12s12x4s88x", 144 + len(table), 2 << 24, b"prtrCMYKLab ", b"acsp")
    profile = header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table
    inks = np.full((2, 2, 4), np.iinfo(dtype).max // 2, dtype)
    tifffile.imwrite(path, inks, photometric="separated", iccprofile=profile)
    close(read_image(path).levels(), np.full((2, 2, 3), 118))


def test_profile_of_a_palette(path):
    indexed = image(RGB).quantize(16)
    indexed.save(path, "PNG", icc_profile=ADOBE)
    close(read_image(path).samples, adobe_to_srgb(np.asarray(indexed.convert("RGB")) / 255), 0.5)


def test_profiles_that_change_nothing(path):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for array, profile in [(RGB, srgb), (DEEP, srgb), (GREY, ADOBE), (RGB, b"junk" * 50)]:
        tifffile.imwrite(path, array.squeeze(), iccprofile=profile)
        loaded = read_image(path)
        same(loaded.samples, array)
        assert bool(loaded.notices) == profile.startswith(b"junk")


@pytest.mark.parametrize("kind", ["PNG", "GIF", "WEBP", "AVIF", "MPO", "TIFF"])
def test_frames(path, kind):
    colours = [(200, 30, 30), (30, 200, 30), (30, 30, 200)]
    first, *rest = (Image.new("RGB", (16, 16), colour) for colour in colours)
    first.save(path, kind, save_all=True, append_images=rest)
    assert read_image(path).notices == ("holds 3 frames; using frame 0 (choose with --frame)",)
    for frame, colour in enumerate(colours):
        loaded = read_image(path, frame=frame)
        close(loaded.samples, np.full((16, 16, 3), colour))
        assert not loaded.notices
    with Image.open(path) as opened:
        close(read_image(opened, frame=2).samples, np.full((16, 16, 3), colours[2]))
        assert opened.tell() == 0
    for frame in (3, -1, 0.5):
        with pytest.raises(InputError, match="choose from 0 to 2"):
            read_image(path, frame=frame)


@pytest.mark.parametrize("bands", [1, 3])
@pytest.mark.parametrize("kind", ["png", "jxl10", "avif10"])
def test_deep_frames(path, kind, bands):
    frames = np.stack([DEEP >> 6, DEEP >> 7])[..., :bands].copy()
    path.write_bytes((imagecodecs.apng_encode if kind == "png" else ENCODERS[kind][1])(frames))
    assert "2 frames" in read_image(path).notices[0]
    for frame in (0, 1):
        same(read_image(path, frame=frame).samples, frames[frame])


def test_a_preview_in_a_jpeg_is_no_frame(path):
    image(SMOOTH).save(path, "MPO", save_all=True, append_images=[image(GREY)])
    data = path.read_bytes()
    for kept in (data, data[: data.rindex(b"\xff\xd8\xff")]):
        path.write_bytes(kept)
        assert read_image(path).notices == ()


def test_a_jpeg_that_ends_in_mid_grey_is_whole(path):
    Image.new("RGB", (70, 50), (128, 128, 128)).save(path, "JPEG")
    assert (read_image(path).samples == 128).all()


def test_masks_of_every_kind_join_the_files_own(path):
    image(with_alpha(RGB)).save(path, "PNG")
    wanted = RGB[..., 0] > 100
    see_through = image(np.dstack([GREY, wanted * np.uint8(255)]))
    see_through.save(path.with_name("mask.png"))
    red = np.dstack([wanted, 0 * wanted, 0 * wanted]).astype(np.uint8)
    for mask in (
        wanted,
        red,
        np.where(wanted, -1, np.nan),
        see_through,
        path.with_name("mask.png"),
    ):
        same(read_image(path, mask=mask).mask, wanted & USED)


def test_labels_are_raw_values(path):
    path.write_bytes(imagecodecs.png_encode(DEEP[..., 0].copy()))
    same(read_labels(path), DEEP[..., 0])
    indexed = image(GREY)
    indexed.putpalette([7, 8, 9] * 256)
    indexed.save(path, "PNG")
    same(read_labels(path), GREY[..., 0])
    many = DEEP[..., 0] * np.uint32(1000)
    tifffile.imwrite(path, many)
    same(read_labels(path), many)
    np.save(path, many.astype(float))
    same(read_labels(path.with_suffix(".npy")), many.astype(np.int64))
    with pytest.raises(InputError, match="whole numbers"):
        read_labels(many + 0.5)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_each_colour_is_a_label(dtype):
    labels = read_labels(np.array([[(0, 0, 0), (1, 2, 3), (3, 2, 1), (1, 2, 3)]], dtype))[0]
    assert labels[0] == 0 and labels[1] == labels[3] and len(set(labels)) == 3

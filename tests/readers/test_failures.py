"""Bad files give one line, and reading leaves no trace on the host program."""

import io
import math
import struct
import subprocess
import sys
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageFile
from scenes import read_image

from msseg.errors import InputError
from msseg.readers.failures import as_input_error
from msseg.readers.source import Source

RGB = np.random.default_rng(0).integers(1, 256, (40, 56, 3), dtype=np.uint8)
DEEP = RGB * np.uint16(257)


def saved(kind, **options):
    file = io.BytesIO()
    Image.fromarray(RGB).save(file, kind, **options)
    return file.getvalue()


def tiff(**options):
    file = io.BytesIO()
    tifffile.imwrite(file, DEEP, **options)
    return file.getvalue()


FILES = {
    **{kind: saved(kind) for kind in ("PNG", "JPEG", "GIF", "BMP", "PPM", "WEBP", "JPEG2000")},
    "progressive": saved("JPEG", progressive=True),
    "avif": saved("AVIF", speed=10),
    "deep png": imagecodecs.png_encode(DEEP),
    "deep jpeg": imagecodecs.jpeg8_encode(DEEP >> 4, bitspersample=12),
    "jxl": imagecodecs.jpegxl_encode(RGB, effort=1),
    "tiff": tiff(),
    "lzw tiff": tiff(compression="lzw"),
    "jpeg tiff": saved("TIFF", compression="jpeg"),
}


@pytest.fixture
def path(tmp_path, capfd, caplog, recwarn):
    yield tmp_path / "image"
    assert capfd.readouterr() == ("", "") and not caplog.get_records("call")
    # Older releases of Hypothesis warn of their own generator.
    assert not [each for each in recwarn if each.category.__name__ != "HypothesisWarning"]


def refusal(path, data=None, **options):
    if data is not None:
        path.write_bytes(data)
    with pytest.raises(InputError) as caught:
        read_image(path, **options)
    line = str(caught.value)
    assert line.startswith(f"{path}: ") and "\n" not in line
    return line


def png_claiming(width, height):
    header = b"IHDR" + struct.pack(">II", width, height) + FILES["PNG"][24:29]
    return FILES["PNG"][:12] + header + struct.pack(">I", zlib.crc32(header)) + FILES["PNG"][33:]


def test_what_is_no_image(path):
    assert "no such file" in refusal(path)
    assert "folder" in refusal(path.parent)
    assert "empty" in refusal(path, b"")
    assert "not an image" in refusal(path, b"<html>Not Found</html>")
    with pytest.raises(InputError, match=r"two\\nlines"):
        read_image(path.with_name("two\nlines"))


@pytest.mark.parametrize("kind", FILES)
def test_truncated_files(path, kind, monkeypatch):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    for share in (0.01, 0.3, 0.6, 0.95):
        refusal(path, FILES[kind][: int(len(FILES[kind]) * share)])


def test_damage_that_decoders_pass_over(path):
    jpeg, png = FILES["JPEG"], FILES["PNG"]
    refusal(path, jpeg[:-500] + b"\xff\xd9")
    refusal(path, jpeg[:-500] + bytes(5000))
    refusal(path, png_claiming(56, 41))
    refusal(path, png[:-13] + bytes([png[-13] ^ 1]) + png[-12:])


@settings(max_examples=150)
@given(kind=st.sampled_from(list(FILES)), place=st.integers(0, 300), byte=st.integers(0, 255))
def test_a_changed_byte_gives_an_image_or_one_line(path, kind, place, byte):
    path.write_bytes(FILES[kind][:place] + bytes([byte]) + FILES[kind][place + 1 :])
    try:
        header = Source(path).header()
        if math.prod(header.shape) * header.bands <= 10**5:
            assert np.isfinite(read_image(path).levels()).all()
    except InputError as error:
        assert str(error).startswith(f"{path}: ") and "\n" not in str(error)


@pytest.mark.parametrize("kind", FILES)
def test_the_header_tells_the_size(path, kind):
    path.write_bytes(FILES[kind])
    assert Source(path).header()[:2] == ((40, 56), 3)


def test_the_pixel_limit_is_ours_and_not_pillows(path):
    assert "limit of 250,000,000" in refusal(path, png_claiming(20_000, 20_000))
    path.write_bytes(png_claiming(20_000, 10_000))
    assert Source(path).header()[:2] == ((10_000, 20_000), 3)


@pytest.mark.parametrize(
    ("error", "detail"),
    [
        (KeyError("datasets"), "(its 'datasets' is missing)"),
        (ValueError(f"signature {bytes(40)!r} is wrong"), "(signature is wrong)"),
        (ExceptionGroup("tasks", [ValueError("no checksum")]), "(no checksum)"),
    ],
)
def test_a_librarys_own_message_is_made_legible(error, detail):
    with pytest.raises(InputError) as caught, as_input_error("a"):
        raise error
    assert detail in str(caught.value)


def test_a_bad_mask_is_named(path):
    assert "the mask nowhere.png: no such" in refusal(path, FILES["PNG"], mask="nowhere.png")
    assert "same size" in refusal(path, mask=np.ones((3, 3)))


def test_heic_names_its_extra(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    assert "msseg[heic]" in refusal(path, b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")


def test_broken_exif_is_passed_over(path):
    path.write_bytes(saved("JPEG", exif=b"Exif\0\0II*\0\x08\0\0\0\x09\0\x12\x01"))
    assert read_image(path).samples.shape == RGB.shape


def test_threads_leave_the_hosts_settings_alone(path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    paths = [path.with_name(kind) for kind in FILES]
    for each in paths:
        each.write_bytes(FILES[each.name])
    expected = [read_image(each).samples.tobytes() for each in paths]
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        images = list(pool.map(read_image, paths * 3))
    assert [image.samples.tobytes() for image in images] == expected * 3
    assert Image.MAX_IMAGE_PIXELS == 10 and ImageFile.LOAD_TRUNCATED_IMAGES
    assert warnings.filters == filters


def test_ordinary_files_need_no_heavy_imports(path):
    paths = [path.with_name(kind) for kind in ("PNG", "JPEG")]
    for each in paths:
        each.write_bytes(FILES[each.name])
    script = (
        "import sys; from msseg.readers.source import Source;"
        "[Source(path).read() for path in sys.argv[1:]];"
        "assert not {'tifffile', 'imagecodecs', 'pillow_heif'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, *paths], check=True)

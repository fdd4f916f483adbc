"""TIFF: what a page's tags say of its samples' colours, transparency and place."""

import contextlib
import functools
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TIFF, TiffFile

from msseg.errors import InputError
from msseg.image.bands import COLOURS, PRIMARIES, Band, tidy_name
from msseg.image.calibration import PixelSize, pixel_size, with_depth
from msseg.image.georeference import GDAL_METADATA, GDAL_NODATA, Georeference
from msseg.image.windows import Window
from msseg.readers.failures import captured_logs
from msseg.readers.hyperstacks import in_microns, named_band, tint_of
from msseg.readers.raster import ORIENTATION, DamageError, Header, Model, Raster, choose_frame
from msseg.readers.tiff_frames import Frame, find_frames, is_auxiliary, load_part
from msseg.readers.tiff_pages import block_of

_INK_SET = 332
_MODELS: dict[int, Model] = {
    PHOTOMETRIC.MINISWHITE: "white is zero",
    PHOTOMETRIC.CIELAB: "lab",
    PHOTOMETRIC.ICCLAB: "offset lab",
}
_UNREADABLE = (
    PHOTOMETRIC.CFA,
    PHOTOMETRIC.LINEAR_RAW,
    PHOTOMETRIC.ITULAB,
    PHOTOMETRIC.LOGL,
    PHOTOMETRIC.LOGLUV,
)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
# Slips that tifffile logs as errors, though no pixel is lost by them.
_HARMLESS = ("invalid data type", "ByteCounts tag", "circular reference")


def open_file(file: BinaryIO, number: int | None) -> Header:
    with _refusing_damage():
        # One file is one input, so the others of an OME set stay closed.
        frames = find_frames(TiffFile(file, _multifile=False))
    if not frames:
        raise DamageError("it holds no full-size image")
    return _header(frames, [frame.place for frame in frames], number)


def _header(frames: list[Frame], places: list[dict[str, int]], number: int | None) -> Header:
    frame = frames[number := choose_frame(number, len(frames))]
    _check_readable(frame.page)
    with _refusing_damage():
        mask = _mask_page(frame)

    def decode(window: Window | None = None) -> Raster:
        with _refusing_damage():
            raster = _described(frame, window)
            for band, kind in _alphas(frame):
                raster = raster.without_alpha(band, premultiplied=kind == EXTRASAMPLE.ASSOCALPHA)
            if mask is None:
                return raster
            return raster.keeping(load_part(mask, 0, window)[..., 0] != 0)

    bands = 3 if _has_palette(frame) else frame.shape[2] - len(_alphas(frame))
    block = frame.block if _is_local(frame) and (mask is None or block_of(mask)) else None
    other = functools.partial(_header, frames, places)
    return Header(frame.shape[:2], bands, decode, number, len(frames), block, places, other)


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile logs a broken structure and goes on with the part that it could read."""
    with captured_logs() as records:
        yield
    for record in records:
        message = record.getMessage()
        if record.levelno >= logging.ERROR and not any(slip in message for slip in _HARMLESS):
            raise DamageError("pages or tags are missing")


def _check_readable(page: Any) -> None:
    if page.is_dng or page.photometric in _UNREADABLE:
        raise InputError("holds camera raw or specially coded colours; export it as RGB")
    if page.dtype is None:
        raise NotImplementedError(f"{page.bitspersample}-bit samples")
    if page.compression not in TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise NotImplementedError(f"TIFF compression {name}")


def _is_local(frame: Frame) -> bool:
    """Tell whether a window means the same without the rest of the image."""
    page = frame.page
    upright = page.tags.valueof(ORIENTATION, 1) == 1 or Georeference.of_page(page) is not None
    by_its_range = page.dtype.kind == "f" and (_model(frame) == "white is zero" or page.iccprofile)
    return upright and not (_has_palette(frame) or by_its_range)


def _described(frame: Frame, window: Window | None) -> Raster:
    page = frame.page
    samples = frame.load(window)
    georeference = Georeference.of_page(page)
    orientation = page.tags.valueof(ORIENTATION, 1)
    unsigned = samples.dtype.kind in "bu" and isinstance(page.bitspersample, int)
    return Raster(
        samples,
        model=_model(frame),
        maximum=2**page.bitspersample - 1 if unsigned else None,
        palette=_palette(page.colormap) if _has_palette(frame) else None,
        profile=page.iccprofile if _is_one_page(frame) else None,
        # GDAL ignores the orientation, so turning would move the image off its map.
        orientation=int(orientation) if georeference is None else 1,
        georeference=georeference,
        pixel_size=georeference.pixel_size if georeference else read_pixel_size(frame),
        bands=describe_bands(frame),
        no_data=_no_data(page),
    )


def _is_one_page(frame: Frame) -> bool:
    return frame.shape[2] == frame.page.samplesperpixel


def _model(frame: Frame) -> Model:
    page = frame.page
    if page.photometric == PHOTOMETRIC.SEPARATED:
        return "cmyk" if frame.shape[2] >= 4 and page.tags.valueof(_INK_SET, 1) == 1 else "plain"
    model = _MODELS.get(page.photometric, "plain")
    lightness_only = model.endswith("lab") and frame.shape[2] < 3
    # tifffile reports an absent tag as 0, which would mean that white is zero.
    return "plain" if lightness_only or "PhotometricInterpretation" not in page.tags else model


def _has_palette(frame: Frame) -> bool:
    """In a stack of channels, a colour map is only how the first is displayed."""
    page = frame.page
    one_band = frame.shape[2] - len(_alphas(frame)) == 1
    return page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None and one_band


def _palette(colormap: np.ndarray) -> np.ndarray:
    """Return 8-bit colours if that is what they are: writers scale them by 1, 256 or 257."""
    colours = colormap.T
    for factor in (257, 256, 1):
        if not (colours % factor).any() and colours.max() // factor < 256:
            return (colours // factor).astype(np.uint8)
    return colours


def _alphas(frame: Frame) -> list[tuple[int, int]]:
    """Return each alpha band, counted from the end, with its kind."""
    extras = frame.page.extrasamples if _is_one_page(frame) else ()
    return [(band, kind) for band, kind in enumerate(extras, -len(extras)) if kind in _ALPHAS]


def _mask_page(frame: Frame) -> Any:
    pages = frame.page.parent.pages
    for index in range(frame.page.index + 1, len(pages)):
        if not is_auxiliary(page := pages.get(index).aspage()):
            break
        if page.is_mask and (page.imagelength, page.imagewidth) == frame.shape[:2]:
            return page
    return None


def _no_data(page: Any) -> float | None:
    try:
        return float(page.tags.valueof(GDAL_NODATA, "").replace(",", "."))
    except ValueError:
        return None


# What GDAL, ImageJ, OME, SVS and QPTIFF add: the bands' names and scales, and a pixel's size.

_NO_COLOURS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE)
_POSITION_LABEL = re.compile(r"[czt]:\d")  # Bio-Formats labels a plane "c:1/3 z:2/9 - file"
_MICRONS_A_PIXEL = re.compile(r"\|\s*MPP\s*=\s*([\d.]+)")
# Metadata is often broken, and that harms no pixel.
_BROKEN = (ElementTree.ParseError, ValueError, TypeError, LookupError, ArithmeticError)


def describe_bands(frame: Frame) -> tuple[Band, ...]:
    bands = [Band()] * frame.shape[2]
    if frame.page.photometric not in _NO_COLOURS and frame.page.samplesperpixel == len(bands) > 2:
        bands[:3] = COLOURS
    for describe in (_gdal_bands, _imagej_bands, _ome_bands, _qpi_bands):
        with suppress(*_BROKEN):
            describe(frame, bands)
    return tuple(bands)


def read_pixel_size(frame: Frame) -> PixelSize | None:
    """A plain TIFF's resolution is for printing, so it does not count."""
    with suppress(*_BROKEN):
        if (pixels := _ome_pixels(frame)) is not None:
            x, unit = pixels.attrib["PhysicalSizeX"], pixels.get("PhysicalSizeXUnit", "um")
            y, y_unit = x, unit
            if "PhysicalSizeY" in pixels.attrib:
                y, y_unit = pixels.attrib["PhysicalSizeY"], pixels.get("PhysicalSizeYUnit", "um")
            size = pixel_size(float(x), float(y), unit, y_unit)
            return _deep(size, pixels.get("PhysicalSizeZ"), pixels.get("PhysicalSizeZUnit", "um"))
        if (notes := frame.page.parent.imagej_metadata) and "unit" in notes:
            across, down = (frame.page.tags[f"{axis}Resolution"].value for axis in "XY")
            units = str(notes["unit"]), str(notes.get("yunit", ""))
            size = pixel_size(across[1] / across[0], down[1] / down[0], *units)
            return _deep(size, notes.get("spacing"), str(notes.get("zunit", units[0])))
        first = frame.page.parent.pages.first
        if first.is_qpi and first.resolutionunit == RESUNIT.CENTIMETER:
            across, down = frame.page.resolution
            return in_microns(1e4 / across, 1e4 / down, None)
        if first.is_svs and (microns := _MICRONS_A_PIXEL.search(first.description)):
            x = float(microns[1]) * first.imagewidth / frame.page.imagewidth
            return pixel_size(x, x, "um")
    return None


def _deep(size: PixelSize | None, z: Any, unit: str) -> PixelSize | None:
    with suppress(*_BROKEN):
        return with_depth(size, abs(float(z)), unit)
    return size


def _gdal_bands(frame: Frame, bands: list[Band]) -> None:
    text = frame.page.tags.valueof(GDAL_METADATA)
    for item in ElementTree.fromstring(text).iterfind("Item[@sample][@role]") if text else ():
        k, value = int(item.attrib["sample"]), tidy_name(_unescaped(item.text or ""))
        if item.attrib["role"] == "description":
            bands[k] = bands[k]._replace(name=value)
        if item.attrib["role"] == "scale":
            bands[k] = bands[k]._replace(scale=float(value))
        if item.attrib["role"] == "offset":
            bands[k] = bands[k]._replace(offset=float(value))
        if item.attrib["role"] in ("description", "colorinterp") and value.lower() in PRIMARIES:
            bands[k] = bands[k]._replace(role=value.lower())


def _unescaped(text: str) -> str:
    """GDAL escapes its values twice."""
    for escape, plain in (("&lt;", "<"), ("&gt;", ">"), ("&quot;", '"'), ("&amp;", "&")):
        text = text.replace(escape, plain)
    return text


def _imagej_bands(frame: Frame, bands: list[Band]) -> None:
    notes = frame.page.parent.imagej_metadata
    if notes and notes.get("cf") == 0:  # a straight line, as for signed samples
        scale, offset = float(notes["c1"]), float(notes["c0"])
        bands[:] = [band._replace(scale=scale, offset=offset) for band in bands]
    if not notes or frame.page.samplesperpixel > 1 or len(bands) == 1:
        return
    for k, table in enumerate(notes.get("LUTs", ())):
        bands[k] = bands[k]._replace(tint=tint_of(np.max(table, axis=1).tolist()))
    labels = [
        tidy_name(label.partition("\n")[0]) for label in notes.get("Labels", ())[: len(bands)]
    ]
    if len(set(labels)) == len(bands) and not any(map(_POSITION_LABEL.match, labels)):
        bands[:] = [band._replace(name=label) for band, label in zip(bands, labels, strict=True)]


def _ome_bands(frame: Frame, bands: list[Band]) -> None:
    pixels = _ome_pixels(frame)
    channels = [] if pixels is None else pixels.findall("{*}Channel")
    channels = [channels[k] for k in frame.channels] or channels
    for k, channel in enumerate(channels if len(channels) == len(bands) else ()):
        rgba = int(channel.get("Color", 0)) % 2**32
        tint = tint_of(list(rgba.to_bytes(4)[:3]))
        bands[k] = bands[k]._replace(name=tidy_name(channel.get("Name", "")), tint=tint)


def _qpi_bands(frame: Frame, bands: list[Band]) -> None:
    for k in range(len(bands) if frame.page.is_qpi and frame.page.samplesperpixel == 1 else 0):
        text = frame.page.parent.pages.get(frame.page.index + k).aspage().description
        notes = ElementTree.fromstring(text.partition("?>")[2] or text)  # it claims to be UTF-16
        name = notes.findtext("Biomarker") or notes.findtext("Name")
        bands[k] = named_band(name, [*map(int, notes.findtext("Color", "0,0,0").split(","))])


def _ome_pixels(frame: Frame) -> Any:
    text = frame.page.parent.ome_metadata
    return text and _ome_images(text)[frame.place.get("series", 0)]


@functools.lru_cache(1)
def _ome_images(text: str) -> list[ElementTree.Element]:
    """Each slice of a stack asks, and the text grows with their number."""
    return ElementTree.fromstring(text).findall("{*}Image/{*}Pixels")

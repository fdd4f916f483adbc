"""TIFF: what a page's tags say of its samples' colours, transparency and place."""

import functools
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TIFF, TiffFile

from msseg.errors import InputError
from msseg.image.bands import COLOURS, PRIMARIES, Band, tidy_name
from msseg.image.calibration import PixelSize, even_step, in_seconds, pixel_size, with_depth
from msseg.image.georeference import GDAL_METADATA, GDAL_NODATA, Georeference
from msseg.image.windows import Window
from msseg.readers.failures import captured_logs
from msseg.readers.hyperstacks import in_microns, named_band, tint_of
from msseg.readers.places import Places
from msseg.readers.raster import (
    ORIENTATION,
    DamageError,
    Header,
    Model,
    Raster,
    check_decoded_shape,
    choose_frame,
)
from msseg.readers.tiff_frames import Frame, find_frames, is_auxiliary, load_part
from msseg.readers.tiff_pages import block_of

_INK_SET = 332  # a tag, whose value 1 means CMYK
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
    """Open one frame of a TIFF file."""
    with _refusing_damage():
        # One file is one input, so the others of an OME set stay closed.
        frames, places = find_frames(TiffFile(file, _multifile=False))
    if not frames:
        raise DamageError("it holds no full-size image")
    return _header(frames, places if places.axes else None, number)


def _header(frames: Sequence[Frame], places: Places | None, number: int | None) -> Header:
    number = choose_frame(number, len(frames))
    frame = frames[number]
    _check_readable(frame.page)
    with _refusing_damage():
        mask = _mask_page(frame)

    def decode(window: Window | None = None) -> Raster:
        with _refusing_damage():
            raster = _read_raster(frame, window)
            for band, kind in _alphas(frame):
                raster = raster.without_alpha(band, premultiplied=kind == EXTRASAMPLE.ASSOCALPHA)
            if mask is None:
                return raster
            return raster.keeping(load_part(mask, 0, window)[..., 0] != 0)

    bands = 3 if _has_palette(frame) else frame.shape[2] - len(_alphas(frame))
    block = frame.block if _has_windows(frame) and (mask is None or block_of(mask)) else None
    other = functools.partial(_header, frames, places)
    header = Header(frame.shape[:2], bands, decode, number, len(frames), block, places, other)
    return header._replace(is_8_bit=frame.page.dtype == np.uint8)


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """Raise DamageError if tifffile logs a broken structure, after which it would go on."""
    with captured_logs() as records:
        yield
    for record in records:
        message = record.getMessage()
        if record.levelno >= logging.ERROR and not any(slip in message for slip in _HARMLESS):
            raise DamageError("pages or tags are missing")


def _check_readable(page: Any) -> None:
    """Raise if a page's samples cannot be decoded to grey, colours or bands."""
    if page.is_dng or page.photometric in _UNREADABLE:
        raise InputError("holds camera raw or specially coded colours; export it as RGB")
    if page.dtype is None:
        raise NotImplementedError(f"{page.bitspersample}-bit samples")
    if page.compression not in TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise NotImplementedError(f"TIFF compression {name}")


def _has_windows(frame: Frame) -> bool:
    """Tell whether a window means the same without the rest of the image."""
    page = frame.page
    upright = page.tags.valueof(ORIENTATION, 1) == 1 or Georeference.of_page(page) is not None
    depends_on_extremes = page.dtype.kind == "f" and (
        _model(frame) == "white is zero" or page.iccprofile
    )
    return upright and not (_has_palette(frame) or depends_on_extremes)


def _read_raster(frame: Frame, window: Window | None) -> Raster:
    """Decode a frame or a window of it, with all that its tags say but for transparency."""
    page = frame.page
    samples = frame.load(window)
    check_decoded_shape(samples.shape[2:], frame.shape[2:])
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
        frame_interval=_frame_interval(frame),
        bands=describe_bands(frame),
        no_data=_no_data(page),
    )


def _is_one_page(frame: Frame) -> bool:
    """Tell whether a frame's bands are all in one page, whose tags then describe them."""
    return frame.shape[2] == frame.page.samplesperpixel


def _model(frame: Frame) -> Model:
    """Return a frame's colour model."""
    page = frame.page
    if page.photometric == PHOTOMETRIC.SEPARATED:
        return "cmyk" if frame.shape[2] >= 4 and page.tags.valueof(_INK_SET, 1) == 1 else "plain"
    model = _MODELS.get(page.photometric, "plain")
    lightness_only = model.endswith("lab") and frame.shape[2] < 3
    # tifffile reports an absent tag as 0, which would mean that white is zero.
    return "plain" if lightness_only or "PhotometricInterpretation" not in page.tags else model


def _has_palette(frame: Frame) -> bool:
    """Tell whether the samples are indices. In a stack of channels, a colour map only tints."""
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
    """Return the page that holds a frame's transparency mask, if one follows it."""
    pages = frame.page.parent.pages
    for index in range(frame.page.index + 1, len(pages)):
        if not is_auxiliary(page := pages.get(index).aspage()):
            break
        if page.is_mask and (page.imagelength, page.imagewidth) == frame.shape[:2]:
            return page
    return None


def _no_data(page: Any) -> float | None:
    """Return GDAL's no-data value, if the page has one."""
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
    """Return a frame's bands, as each program's notes describe them in turn."""
    bands = [Band()] * frame.shape[2]
    if frame.page.photometric not in _NO_COLOURS and frame.page.samplesperpixel == len(bands) > 2:
        bands[:3] = COLOURS
    for describe in _DESCRIBERS:
        with suppress(*_BROKEN):
            describe(frame, bands)
    return tuple(bands)


def read_pixel_size(frame: Frame) -> PixelSize | None:
    """Return the pixel size that a microscope noted. A plain TIFF's resolution is for printing."""
    tiff = frame.page.parent
    with suppress(*_BROKEN):
        if (pixels := _ome_pixels(frame)) is not None:
            return _ome_pixel_size(pixels)
        if tiff.imagej_metadata and "unit" in tiff.imagej_metadata:
            return _imagej_pixel_size(frame.page, tiff.imagej_metadata)
        first = tiff.pages.first
        if first.is_qpi and first.resolutionunit == RESUNIT.CENTIMETER:
            across, down = frame.page.resolution
            return in_microns(1e4 / across, 1e4 / down, None)
        if first.is_svs and (microns := _MICRONS_A_PIXEL.search(first.description)):
            side = float(microns[1]) * first.imagewidth / frame.page.imagewidth
            return pixel_size(side, side, "um")
    return None


def _frame_interval(frame: Frame) -> float | None:
    """Return the seconds between frames that OME or ImageJ notes."""
    with suppress(*_BROKEN):
        if (pixels := _ome_pixels(frame)) is not None:
            return _ome_interval(pixels)
        notes = frame.page.parent.imagej_metadata or {}
        return in_seconds(notes.get("finterval"), str(notes.get("tunit", "s")))
    return None


@functools.lru_cache(1)  # each frame asks, and their number is that of the planes
def _ome_interval(pixels: Any) -> float | None:
    """Return OME's time increment, or else the step between its planes' times, if they have one."""
    if stated := in_seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")):
        return stated
    planes = pixels.findall("{*}Plane[@DeltaT][@TheZ='0'][@TheC='0']")
    times = sorted(float(plane.attrib["DeltaT"]) for plane in planes)
    return in_seconds(even_step(times), planes[0].get("DeltaTUnit", "s"))


def _ome_pixel_size(pixels: Any) -> PixelSize | None:
    x, x_unit = pixels.attrib["PhysicalSizeX"], pixels.get("PhysicalSizeXUnit", "um")
    y, y_unit = x, x_unit
    if "PhysicalSizeY" in pixels.attrib:
        y, y_unit = pixels.attrib["PhysicalSizeY"], pixels.get("PhysicalSizeYUnit", "um")
    size = pixel_size(float(x), float(y), x_unit, y_unit)
    return _with_z(size, pixels.get("PhysicalSizeZ"), pixels.get("PhysicalSizeZUnit", "um"))


def _imagej_pixel_size(page: Any, notes: dict[str, Any]) -> PixelSize | None:
    # A resolution is a number of pixels, and the length that they take.
    across, down = page.tags["XResolution"].value, page.tags["YResolution"].value
    unit = str(notes["unit"])
    size = pixel_size(across[1] / across[0], down[1] / down[0], unit, str(notes.get("yunit", "")))
    # ImageJ leaves a spacing of 1 out.
    return _with_z(size, notes.get("spacing", 1), str(notes.get("zunit", unit)))


def _with_z(size: PixelSize | None, z: Any, unit: str) -> PixelSize | None:
    """Add the spacing of slices to a pixel size, if it is a valid one."""
    with suppress(*_BROKEN):
        return with_depth(size, abs(float(z)), unit)
    return size


def _declared_depth(frame: Frame, bands: list[Band]) -> None:
    """Note how many of the samples' bits the camera filled, as a tag, OME or Micro-Manager says."""
    page, pixels = frame.page, _ome_pixels(frame)
    bits = None if pixels is None else pixels.get("SignificantBits")
    if page.parent.is_micromanager and not bits:
        bits = page.parent.pages.first.tags.valueof("MicroManagerMetadata", {}).get("BitDepth")
    top = 2 ** int(bits) - 1 if bits else int(np.max(page.tags.valueof("MaxSampleValue", 0)))
    # Some writers put the brightest pixel's value in that tag, which is no depth.
    if top.bit_count() == top.bit_length():
        bands[:] = [band._replace(maximum=top) for band in bands]


def _height_band(frame: Frame, bands: list[Band]) -> None:
    georeference = Georeference.of_page(frame.page)
    if georeference and len(bands) == 1:
        scale, offset = georeference.height_scaling
        bands[0] = bands[0]._replace(scale=scale, offset=offset)


def _gdal_bands(frame: Frame, bands: list[Band]) -> None:
    text = frame.page.tags.valueof(GDAL_METADATA)
    if not text:
        return
    for item in ElementTree.fromstring(text).iterfind("Item[@sample][@role]"):
        k, role = int(item.attrib["sample"]), item.attrib["role"]
        value = tidy_name(_unescape(item.text or ""))
        if role == "description":
            bands[k] = bands[k]._replace(name=value)
        if role == "scale":
            bands[k] = bands[k]._replace(scale=float(value))
        if role == "offset":
            bands[k] = bands[k]._replace(offset=float(value))
        if role in ("description", "colorinterp") and value.lower() in PRIMARIES:
            bands[k] = bands[k]._replace(role=value.lower())


def _unescape(text: str) -> str:
    """Undo XML's escapes once more, since GDAL escapes its values twice."""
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
    if len(channels) != len(bands):
        return
    for k, channel in enumerate(channels):
        rgba = int(channel.get("Color", 0)) % 2**32
        tint = tint_of(list(rgba.to_bytes(4)[:3]))
        bands[k] = bands[k]._replace(name=tidy_name(channel.get("Name", "")), tint=tint)


def _qpi_bands(frame: Frame, bands: list[Band]) -> None:
    if not frame.page.is_qpi or frame.page.samplesperpixel != 1:
        return
    for k in range(len(bands)):
        text = frame.page.parent.pages.get(frame.page.index + k).aspage().description
        notes = ElementTree.fromstring(text.partition("?>")[2] or text)  # it claims to be UTF-16
        name = notes.findtext("Biomarker") or notes.findtext("Name")
        bands[k] = named_band(name, [*map(int, notes.findtext("Color", "0,0,0").split(","))])


_DESCRIBERS = _declared_depth, _height_band, _gdal_bands, _imagej_bands, _ome_bands, _qpi_bands


def _ome_pixels(frame: Frame) -> Any:
    """Return the OME element that describes a frame's series, if there is one."""
    text = frame.page.parent.ome_metadata
    return text and _ome_images(text)[frame.place.get("series", 0)]


@functools.lru_cache(1)
def _ome_images(text: str) -> list[ElementTree.Element]:
    """Parse OME XML. It is cached, since each slice asks and the text grows with their number."""
    return ElementTree.fromstring(text).findall("{*}Image/{*}Pixels")

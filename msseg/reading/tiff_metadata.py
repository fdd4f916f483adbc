"""What GDAL, ImageJ, OME, SVS and QPTIFF add: the bands' names and scales, and a pixel's size."""

import functools
import re
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import PHOTOMETRIC, RESUNIT

from msseg.picture.bands import COLOURS, PRIMARIES, Band, tidied
from msseg.picture.calibration import PixelSize, pixel_size, with_depth
from msseg.picture.georeference import GDAL_METADATA
from msseg.reading.hyperstacks import in_microns, named_band, tint_of
from msseg.reading.tiff_frames import Frame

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
        k, value = int(item.attrib["sample"]), tidied(_unescaped(item.text or ""))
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
    labels = [tidied(label.partition("\n")[0]) for label in notes.get("Labels", ())[: len(bands)]]
    if len(set(labels)) == len(bands) and not any(map(_POSITION_LABEL.match, labels)):
        bands[:] = [band._replace(name=label) for band, label in zip(bands, labels, strict=True)]


def _ome_bands(frame: Frame, bands: list[Band]) -> None:
    pixels = _ome_pixels(frame)
    channels = [] if pixels is None else pixels.findall("{*}Channel")
    channels = [channels[k] for k in frame.channels] or channels
    for k, channel in enumerate(channels if len(channels) == len(bands) else ()):
        rgba = int(channel.get("Color", 0)) % 2**32
        tint = tint_of(list(rgba.to_bytes(4)[:3]))
        bands[k] = bands[k]._replace(name=tidied(channel.get("Name", "")), tint=tint)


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

"""TIFF: what a page's tags say of its samples' colours, transparency and place."""

import logging
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TIFF, TiffFile

from msseg.errors import InputError
from msseg.picture.georeference import GDAL_NODATA, Georeference
from msseg.picture.windows import Window
from msseg.reading.orientation import ORIENTATION
from msseg.reading.raster import DamageError, Model, Raster, Request, WholeOnly
from msseg.reading.strictness import captured_logs
from msseg.reading.tiff_frames import Frame, find_frames, is_auxiliary, load_part
from msseg.reading.tiff_metadata import describe_bands, read_pixel_size
from msseg.reading.tiff_windows import block_of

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


def read(file: BinaryIO, request: Request) -> Raster:
    # One file is one input, so the others of an OME set stay closed.
    with captured_logs() as records, TiffFile(file, _multifile=False) as tiff:
        frames = find_frames(tiff)
        _refuse_logged_damage(records)
        if not frames:
            raise DamageError("it holds no full-size picture")
        frame = frames[request.choose_frame(len(frames))]
        _check_readable(frame.page)
        height, width, bands = frame.shape
        bands = 3 if _has_palette(frame) else bands - len(_alphas(frame))
        blocks = request.admit(height, width, bands, frame.block if _is_local(frame) else None)
        raster = replace(_described(frame, request.window), blocks=blocks)
        raster = _masked(raster, frame, tiff, request)
        _refuse_logged_damage(records)
        return raster


def _refuse_logged_damage(records: list[logging.LogRecord]) -> None:
    """tifffile logs a broken structure and goes on with the part that it could read."""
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
    """Tell whether a window means the same without the rest of the picture."""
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
        # GDAL ignores the orientation, so turning would move the picture off its map.
        orientation=int(orientation) if georeference is None else 1,
        georeference=georeference,
        pixel_size=georeference.pixel_size if georeference else read_pixel_size(frame),
        bands=describe_bands(frame),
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


def _masked(raster: Raster, frame: Frame, tiff: TiffFile, request: Request) -> Raster:
    for band, kind in _alphas(frame):
        raster = raster.without_alpha(band, premultiplied=kind == EXTRASAMPLE.ASSOCALPHA)
    if (text := frame.page.tags.valueof(GDAL_NODATA)) is not None and not request.no_data_overruled:
        raster = _without_no_data(raster, text)
    for index in range(frame.page.index + 1, len(tiff.pages)):
        page = tiff.pages.get(index).aspage()
        if not is_auxiliary(page):
            break
        if page.is_mask and (page.imagelength, page.imagewidth) == frame.shape[:2]:
            if request.window and block_of(page) is None:
                raise WholeOnly
            return raster.keeping(load_part(page, 0, request.window)[..., 0] != 0)
    return raster


def _without_no_data(raster: Raster, text: str) -> Raster:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return raster
    return raster.without_no_data(value)

"""TIFF: what a page's tags say of its samples' colours, transparency and place."""

import contextlib
import functools
import logging
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TIFF, TiffFile

from msseg.errors import InputError
from msseg.picture.georeference import GDAL_NODATA, Georeference
from msseg.picture.windows import Window
from msseg.reading.orientation import ORIENTATION
from msseg.reading.raster import DamageError, Header, Model, Raster, choose_frame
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


def open_file(file: BinaryIO, number: int | None) -> Header:
    with _refusing_damage():
        # One file is one input, so the others of an OME set stay closed.
        frames = find_frames(TiffFile(file, _multifile=False))
    if not frames:
        raise DamageError("it holds no full-size picture")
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

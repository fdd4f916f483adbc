"""Find a TIFF's frames. Channels are bands; other axes count frames."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile

from msseg.image.windows import Shape, Window
from msseg.readers.places import UNNAMED, Lazy, Places, Series
from msseg.readers.raster import DamageError
from msseg.readers.tiff_pages import (
    block_of,
    interleaved,
    load_page,
    load_window,
    mapped,
    verify_page,
)

_SLIDE_EXTRAS = ("thumbnail", "label", "label image", "macro", "macro image", "overview")
# An unlabelled stack of pages this narrow is taken for a (height, width, bands) array.
_MAX_BANDS_AS_COLUMNS = 32


@dataclass(frozen=True)
class Frame:
    """A frame not yet decoded: the page with its tags, its shape, and how to get its samples."""

    page: Any
    shape: tuple[int, int, int]
    load: Callable[[Window | None], np.ndarray]
    block: Shape | None  # of pixels decoded at once; None if no window can be had
    place: dict[str, int] = field(default_factory=dict)  # its "series"; in a set, z and t too
    channels: tuple[int, ...] = ()  # which of its series' it holds, if not all


def find_frames(tiff: TiffFile) -> tuple[Sequence[Frame], Places]:
    """Return the frames in order, without thumbnails, overviews and masks, and their places."""
    if planes := _own_planes(tiff):
        frames = [_frame_of_set(tiff, dict(key), planes[key]) for key in sorted(planes)]
        return frames, Places.of(frame.place for frame in frames)
    _check_imagej_planes(tiff)
    if tiff.series and tiff.series[0].kind not in ("generic", "uniform"):
        found = [*filter(None, itertools.starmap(_series_frames, enumerate(tiff.series)))]
        places = Places(Series.full(sizes) for sizes, _ in found)

        def frame(number: int) -> Frame:
            series, place = places.find(number)
            return found[series][1](*place.values())

        return Lazy(frame, range(places.starts[-1])), places
    # Without metadata, tifffile groups pages by their form and so loses their order.
    pages = [tiff.pages.get(index).aspage() for index in range(len(tiff.pages))]
    return [
        Frame(page, _shape(page, 1), partial(load_part, page, depth), block_of(page))
        for page in pages
        if not is_auxiliary(page)
        for depth in range(page.imagedepth)
    ], Places([])


def is_auxiliary(page: Any) -> bool:
    """Tell whether a page is an overview or a mask of another."""
    return bool(page.is_reduced or page.is_mask)


def load_part(page: Any, depth: int, window: Window | None) -> np.ndarray:
    """Decode a page, or a window of it, to (H, W, samples). `depth` picks a volume's slice."""
    return load_page(page, depth) if window is None else load_window(page, depth, window)


def _check_imagej_planes(tiff: TiffFile) -> None:
    """Refuse an ImageJ stack with pages missing, whose channels tifffile may take for slices."""
    images = (tiff.imagej_metadata or {}).get("images", 0)
    if not images or (tiff.series[0].kind == "imagej" and tiff.series[0].dataoffset):
        return  # planes that lie end to end need no pages of their own
    if images > (planes := len(tiff.pages) * tiff.pages.first.samplesperpixel):
        raise DamageError(f"it has {planes} of its {images} planes")


def _frame_of_set(tiff: TiffFile, place: dict[str, int], numbers: dict[int, int]) -> Frame:
    """Return a frame of an OME set, given the page of each channel that this file holds."""
    channels = tuple(sorted(numbers))
    pages = [tiff.pages.get(numbers[channel]).aspage() for channel in channels]

    def load(window: Window | None) -> np.ndarray:
        return np.concatenate([load_part(page, 0, window) for page in pages], axis=2)

    return Frame(pages[0], _shape(pages[0], len(pages)), load, block_of(pages[0]), place, channels)


def _series_frames(index: int, series: Any) -> tuple[dict[str, int], Callable[..., Frame]] | None:
    """Return the sizes of a series' axes, and what gives the frame at an index along each.

    Return None if it is only a slide's label or such.
    """
    page, place = series.keyframe, {"series": index}
    if is_auxiliary(page) or (page.index > 0 and series.name.lower() in _SLIDE_EXTRAS):
        return None
    if _has_bands_as_columns(series):
        row = None if series.dataoffset is None else (1, series.shape[1])
        return {}, partial(Frame, page, series.shape, partial(_load_columns, series), row, place)
    pages, axes = _page_numbers(series)
    axes.append(f"{UNNAMED} in a page" if "z" in axes else "z")

    def frame(*at: int) -> Frame:
        load = partial(_load_channels, series, pages[at[:-1]].tolist(), at[-1])
        return Frame(page, _shape(page, pages.shape[-1]), load, block_of(page), place)

    return dict(zip(axes, (*pages.shape[:-1], page.imagedepth), strict=True)), frame


def _has_bands_as_columns(series: Any) -> bool:
    """Tell whether this is an (H, W, bands) array, which tifffile writes as H pages."""
    if series.kind != "shaped" or series.ndim != 3 or series.keyframe.shape != series.shape[1:]:
        return False
    height, width, bands = series.shape
    narrow = bands <= _MAX_BANDS_AS_COLUMNS and bands < min(height, width)
    return series.axes in ("YXC", "YXS") or (series.axes == "QYX" and narrow)


def _page_numbers(series: Any) -> tuple[np.ndarray, list[str]]:
    """Return the page of each channel of each frame, and the names of the frames' axes."""
    count = series.size // series.keyframe.size
    if count > series.keyframe.parent.filehandle.size:
        raise DamageError(f"it claims {count:,} planes, which it cannot hold")
    # The leading axes are those whose sides multiply to the number of pages.
    rank = next((k for k in range(series.ndim) if math.prod(series.shape[:k]) == count), None)
    shape, letters = ((count,), "Q") if rank is None else (series.shape[:rank], series.axes[:rank])
    axes = [each.lower() if each in "ZT" else f"{UNNAMED} {k}" for k, each in enumerate(letters)]
    numbers = np.arange(count).reshape(shape)
    # tifffile calls a stack of colour images channels by default.
    if "C" not in letters or series.keyframe.photometric == PHOTOMETRIC.RGB:
        return numbers[..., None], axes
    del axes[letters.index("C")]
    return np.moveaxis(numbers, letters.index("C"), -1), axes


def _shape(page: Any, channels: int) -> tuple[int, int, int]:
    return page.imagelength, page.imagewidth, page.samplesperpixel * channels


def _load_channels(
    series: Any, numbers: list[int], depth: int, window: Window | None
) -> np.ndarray:
    planes = [_load_plane(series, number, depth, window) for number in numbers]
    return planes[0] if len(planes) == 1 else np.concatenate(planes, axis=2)


def _load_plane(series: Any, number: int, depth: int, window: Window | None) -> np.ndarray:
    if not series.is_truncated:
        return load_part(series[number], depth, window)
    # Large ImageJ stacks describe their first page only, and the rest follow it.
    page = series.keyframe
    stored = mapped(page, series.dataoffset + number * page.nbytes, page.shaped)
    return interleaved(stored, depth)[window or ...].astype(page.dtype)


def _load_columns(series: Any, window: Window | None) -> np.ndarray:
    """Decode an image whose bands are stored as columns."""
    if window is not None:
        return mapped(series.keyframe, series.dataoffset, series.shape)[window].astype(series.dtype)
    for page in series:
        verify_page(page)
    return series.asarray(maxworkers=1)


# Which planes of an OME set lie in one file. tifffile goes by the whole set.

# For each image and place in z and t, the page of each channel that the file holds.
Planes = dict[tuple[tuple[str, int], ...], dict[int, int]]


def _own_planes(tiff: Any) -> Planes:
    """Return the planes that a file of an OME set holds.

    There are none if the file is the whole of its set, or if its XML does not help.
    """
    try:
        root = ElementTree.fromstring(tiff.ome_metadata or "")
        images = root.findall("{*}Image/{*}Pixels")
        files = {
            (each.text, each.get("FileName")) for each in root.iterfind(".//{*}TiffData/{*}UUID")
        }
        if len(files) > 1:
            return _list_planes(tiff, root.get("UUID"), images)
        claimed = sum(
            math.prod(int(each.get(f"Size{axis}", 1)) for axis in "CZT") for each in images
        )
    except (ElementTree.ParseError, ValueError, KeyError, ZeroDivisionError):
        return {}
    if claimed > tiff.filehandle.size:
        raise DamageError(f"it claims {claimed:,} planes, which it cannot hold")
    return {}


def _list_planes(tiff: Any, uuid: str | None, images: list[ElementTree.Element]) -> Planes:
    """Work out from the OME elements of a set's `images` which planes are in this file."""
    planes: Planes = defaultdict(dict)
    for image, pixels in enumerate(images):
        axes = pixels.get("DimensionOrder", "XYCZT")[2:]  # the first runs fastest
        sizes = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in axes}
        sizes["C"] //= tiff.pages.first.samplesperpixel
        steps = {
            axis: math.prod(sizes[faster] for faster in axes[:k]) for k, axis in enumerate(axes)
        }
        for data in pixels.iterfind("{*}TiffData"):
            file = data.find("{*}UUID")
            if file is not None:
                is_this_file = file.text == uuid if uuid else file.get("FileName") == tiff.filename
                if not is_this_file:
                    continue
            first_plane = sum(int(data.get(f"First{axis}", 0)) * steps[axis] for axis in axes)
            first_page = int(data.get("IFD", 0))
            count = int(data.get("PlaneCount", 1 if "IFD" in data.attrib else len(tiff.pages)))
            if first_page + count > len(tiff.pages):
                raise DamageError("pages or tags are missing")
            for n in range(count):
                at = {axis: (first_plane + n) // steps[axis] % sizes[axis] for axis in axes}
                place = ((axis.lower(), at[axis]) for axis in axes[::-1] if axis != "C")
                planes[("series", image), *place][at["C"]] = first_page + n
    return planes

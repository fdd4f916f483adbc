"""Read label images, and reference segmentations: those, or a BSDS `.mat` file with several."""

import functools
import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.extras import needs_extra
from msseg.image.windows import Shape, Window
from msseg.labels.evaluation import Truth
from msseg.readers.failures import as_input_error
from msseg.readers.formats import decode, has_windows, read_header, whole_array
from msseg.readers.paths import is_path
from msseg.readers.raster import Raster, upright
from msseg.readers.resampling import FIRST_PIXEL, footprint_of
from msseg.readers.sidecars import first_bytes
from msseg.readers.stacks import Plane, decode_planes, find_slices
from msseg.readers.tones import is_smeared, sharpened

_MAX_WHOLE = 1 << 24  # pixels; a larger label map is read by window, if its format allows
_MAX_LABEL = 2**33  # times a million frames, it is still exact as a float
_UNEVEN = "holds frames of different sizes, so it is not one label image"
_PICKLED_ARRAY = re.compile(rb"\x93NUMPY.{4,6}\{'descr': '\|O'", re.DOTALL)


def read_labels(image: Any, stacked: bool = False) -> np.ndarray:
    """Read a label image's raw values as an upright integer array, with any frames on a first axis.

    A palette gives its indices. In a colour image each colour is a label, and black is 0.
    The first axis of an array is of frames only if it is said to be `stacked`.
    """
    samples, _ = _read_samples(image, stacked)
    with as_input_error(image):
        return _to_labels(samples)


class LabelMap(NamedTuple):
    """A label image that gives any window, as int64 with 0 for all that is no label."""

    read: Callable[[Window], np.ndarray]
    shape: Shape
    first: Raster | None = None  # some of its first slice, with what its file says


def open_label_map(image: Any, along: str | None, frame: int | None) -> LabelMap:
    """Open a flat label image, or its stack along an axis. A large one is read on demand."""
    with as_input_error(image):
        _refuse_pickle(image)
        if (array := whole_array(image)) is not None:
            if array.ndim not in (2, 3) or array.dtype.kind not in "buif":
                raise InputError(
                    f"has shape {array.shape} of {array.dtype}; labels are numbers on 2 or 3 axes"
                )
            return LabelMap(functools.partial(_read_array, image, array), array.shape)
        planes, stacks, _ = find_slices(image, along)
        if stacks > 1:
            planes = find_slices(image, along, frame).planes
        header = read_header(*planes[0])
        if len(planes) == 1 and math.prod(header.shape) > _MAX_WHOLE and has_windows(*planes[0]):
            first = decode(*planes[0], FIRST_PIXEL)
            return LabelMap(functools.partial(_read_window, planes[0]), header.shape, first)
        first = decode(*planes[0])
        shape = footprint_of(first).shape
        if len(planes) > 1:
            return LabelMap(functools.partial(_read_slices, planes), (len(planes), *shape), first)
        return LabelMap(_as_positive(first, _crisp_samples(first)).__getitem__, shape, first)


def read_truth(path: Path, stacked: bool = False, ignore: Sequence[int] = ()) -> list[Truth]:
    """Read an image's ground truth: one label image, or the several of a `.mat` file.

    `ignore` is a value, which in a colour image stands for a grey, or else red, green and blue.
    """
    if path.suffix.lower() == ".mat":
        references = [(labels[..., None], None) for labels in _read_bsds(path)]
    else:
        references = [_read_samples(path, stacked)]
    with as_input_error(path):
        return [
            Truth(_to_labels(samples), ~_is_ignored(samples, palette, ignore))
            for samples, palette in references
        ]


def _read_samples(image: Any, stacked: bool) -> tuple[np.ndarray, Any]:
    """Return a label image's samples with a last axis of bands, and its palette or None."""
    with as_input_error(image):
        _refuse_pickle(image)
        array = whole_array(image)
        is_flat = array is not None and not (stacked and array.ndim > 2)
        planes = [(image, 0)] if is_flat else find_slices(image, None).planes
    rasters = [*decode_planes(planes)]
    with as_input_error(image):
        frames = [upright(_crisp_samples(raster), raster.orientation) for raster in rasters]
        if len({each.shape for each in frames}) > 1:
            raise InputError(_UNEVEN)
        return np.stack(frames) if len(frames) > 1 else frames[0], rasters[0].palette


def _refuse_pickle(image: Any) -> None:
    if is_path(image) and _PICKLED_ARRAY.match(first_bytes(os.fsdecode(image))):
        raise InputError(
            "is a pickle, as Cellpose's _seg.npy is, and those are not run; save its masks as"
            " a PNG or a TIFF"
        )


def _read_array(image: Any, array: np.ndarray, window: Window) -> np.ndarray:
    with as_input_error(image):
        values = np.ma.filled(array[window], 0)[..., None]
        return _as_positive(Raster(values), values)


def _read_window(plane: Plane, window: Window) -> np.ndarray:
    with as_input_error(plane[0]):
        raster = decode(*plane, window)
        return _as_positive(raster, raster.samples)


def _read_slices(planes: Sequence[Plane], window: Window) -> np.ndarray:
    slices = []
    for raster in decode_planes(planes[window[0]]):
        with as_input_error(planes[0][0]):
            slices.append(_as_positive(raster, raster.samples))
            if slices[-1].shape != window.shape[1:]:
                raise InputError(_UNEVEN)
    return np.stack(slices)


def _as_positive(raster: Raster, samples: np.ndarray) -> np.ndarray:
    """Return upright labels, with 0 for those that are negative, NaN, no-data or transparent."""
    is_label = samples > 0
    if (used := raster.masked_by(raster.alphas).used) is not None:
        is_label &= used[..., None]
    labels = _to_labels(np.where(is_label, samples, samples.dtype.type(0)))
    if labels.max(initial=0) > _MAX_LABEL:
        raise InputError(f"holds labels past the limit of {_MAX_LABEL:,}; number them from 1")
    return upright(labels.astype(np.int64, copy=False), raster.orientation)


def _crisp_samples(raster: Raster) -> np.ndarray:
    """Return a raster's samples, with two smeared tones cut apart. Refuse other smeared ones."""
    if raster.palette is not None:
        return raster.samples
    samples = sharpened(raster.samples, raster.is_lossy)
    if is_smeared(samples, raster.is_lossy):
        raise InputError(
            "is no label image: its edges are smeared, as in a photograph, a JPEG or a soft"
            " brush's stroke; draw labels with hard edges, and save them as PNG or TIFF"
        )
    return samples


def _read_bsds(path: Path) -> list[np.ndarray]:
    with as_input_error(path):
        try:
            from scipy.io import loadmat
        except ImportError:
            raise InputError(f"reading .mat files {needs_extra('bsds', 'scipy')}") from None
        with path.open("rb") as file:
            cells = loadmat(file).get("groundTruth")
        if cells is None or not cells.size:
            raise InputError("holds no groundTruth, as the BSDS files do")
        return [cell["Segmentation"][0, 0] for cell in cells.ravel()]


def _is_ignored(samples: np.ndarray, palette: Any, ignore: Sequence[int]) -> np.ndarray:
    """Return where samples are the ignored value or colour. In a palette, an index comes first."""
    if not ignore or (len(ignore) > 1 and samples.shape[-1] not in (1, len(ignore))):
        return np.zeros(samples.shape[:-1], bool)
    is_ignored = (samples == np.array(ignore)).all(axis=-1)
    if palette is not None and (len(ignore) > 1 or not is_ignored.any()):
        return np.isin(samples[..., 0], np.flatnonzero((palette == np.array(ignore)).all(axis=1)))
    return np.asarray(is_ignored)


def _to_labels(samples: np.ndarray) -> np.ndarray:
    """Return integers that are equal exactly where the samples are, in all bands."""
    if (samples[..., 1:] == samples[..., :1]).all():
        return _whole_numbers(samples[..., 0])
    if samples.dtype == np.uint8 and samples.shape[-1] == 3:
        return samples @ np.array([1 << 16, 1 << 8, 1], np.int32)
    colours, labels = np.unique(samples.reshape(-1, samples.shape[-1]), axis=0, return_inverse=True)
    numbers = np.where(colours.any(axis=1), np.arange(len(colours)) + 1, 0)
    return numbers[labels].reshape(samples.shape[:-1])


def _whole_numbers(values: np.ndarray) -> np.ndarray:
    """Return values as integers, or raise InputError if some have a fraction."""
    if values.dtype.kind != "f":
        return values.astype(np.uint8 if values.dtype == bool else values.dtype.newbyteorder("="))
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64)
    if (whole != values).any():
        raise InputError("holds values that are not whole numbers, so it is not a label image")
    return whole

"""Read label images, and reference segmentations: those, or a BSDS `.mat` file with several."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.extras import needs_extra
from msseg.labels.evaluation import Truth
from msseg.readers.failures import as_input_error
from msseg.readers.formats import whole_array
from msseg.readers.paths import is_path
from msseg.readers.raster import Raster, upright
from msseg.readers.sidecars import first_bytes
from msseg.readers.stacks import decode_planes, find_slices
from msseg.readers.tones import is_smeared, sharpened

_PICKLED_ARRAY = re.compile(rb"\x93NUMPY.{4,6}\{'descr': '\|O'", re.DOTALL)


def read_labels(image: Any, stacked: bool = False) -> np.ndarray:
    """Read a label image's raw values as an upright integer array, with any frames on a first axis.

    A palette gives its indices. In a colour image each colour is a label, and black is 0.
    The first axis of an array is of frames only if it is said to be `stacked`.
    """
    samples, _ = _read_samples(image, stacked)
    with as_input_error(image):
        return _to_labels(samples)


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
        if is_path(image) and _PICKLED_ARRAY.match(first_bytes(os.fsdecode(image))):
            raise InputError(
                "is a pickle, as Cellpose's _seg.npy is, and those are not run; save its masks as"
                " a PNG or a TIFF"
            )
        array = whole_array(image)
        is_flat = array is not None and not (stacked and array.ndim > 2)
        planes = [(image, 0)] if is_flat else find_slices(image, None).planes
    rasters = [*decode_planes(planes)]
    with as_input_error(image):
        frames = [upright(_crisp_samples(raster), raster.orientation) for raster in rasters]
        if len({each.shape for each in frames}) > 1:
            raise InputError("holds frames of different sizes, so it is not one label image")
        return np.stack(frames) if len(frames) > 1 else frames[0], rasters[0].palette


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

"""Read label images, and reference segmentations: those, or a BSDS `.mat` file with several."""

from pathlib import Path
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.extras import needs_extra
from msseg.readers.failures import as_input_error
from msseg.readers.formats import whole_array
from msseg.readers.raster import upright
from msseg.readers.stacks import decode_planes, find_slices


def read_labels(image: Any, stacked: bool = False) -> np.ndarray:
    """Read a label image's raw values as an upright integer array, with any frames on a first axis.

    A palette gives its indices. In a colour image each colour is a label, and black is 0.
    The first axis of an array is of frames only if it is said to be `stacked`.
    """
    with as_input_error(image):
        array = whole_array(image)
        is_flat = array is not None and not (stacked and array.ndim > 2)
        planes = [(image, 0)] if is_flat else find_slices(image, None).planes
    rasters = [*decode_planes(planes)]
    with as_input_error(image):
        frames = [upright(raster.samples, raster.orientation) for raster in rasters]
        if len({each.shape for each in frames}) > 1:
            raise InputError("holds frames of different sizes, so it is not one label image")
        return _to_labels(np.stack(frames) if len(frames) > 1 else frames[0])


def read_truth(path: Path, stacked: bool = False) -> list[np.ndarray]:
    """Read an image's ground truth: one label image, or the several of a `.mat` file."""
    if path.suffix.lower() != ".mat":
        return [read_labels(path, stacked)]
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

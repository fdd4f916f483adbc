"""Read label images, and reference segmentations: those, or a BSDS `.mat` file with several."""

from pathlib import Path
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.extras import needs_extra
from msseg.reading.failures import explained
from msseg.reading.formats import decode
from msseg.reading.orientation import upright


def read_labels(image: Any) -> np.ndarray:
    """Read a label image's raw values as an upright (H, W) integer array.

    A palette gives its indices. In a colour picture each colour is a label, and black is 0.
    """
    with explained(image):
        raster = decode(image)
        return upright(_to_labels(raster.samples), raster.orientation)


def read_truth(path: Path) -> list[np.ndarray]:
    if path.suffix.lower() != ".mat":
        return [read_labels(path)]
    with explained(path):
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
    """Return (H, W) integers that are equal exactly where the (H, W, C) samples are."""
    if (samples[..., 1:] == samples[..., :1]).all():
        return _whole_numbers(samples[..., 0])
    if samples.dtype == np.uint8 and samples.shape[2] == 3:
        return samples @ np.array([1 << 16, 1 << 8, 1], np.int32)
    colours, labels = np.unique(samples.reshape(-1, samples.shape[2]), axis=0, return_inverse=True)
    numbers = np.where(colours.any(axis=1), np.arange(len(colours)) + 1, 0)
    return numbers[labels].reshape(samples.shape[:2])


def _whole_numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        return values.astype(np.uint8 if values.dtype == bool else values.dtype.newbyteorder("="))
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64)
    if (whole != values).any():
        raise InputError("holds values that are not whole numbers, so it is not a label image")
    return whole

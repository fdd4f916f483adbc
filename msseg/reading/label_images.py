"""Make one integer a pixel out of a label image's samples."""

import numpy as np

from msseg.errors import InputError
from msseg.picture.samples import as_bands


def to_labels(samples: np.ndarray) -> np.ndarray:
    """Return (H, W) integers that are equal exactly where the (H, W, C) samples are."""
    samples = as_bands(samples)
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

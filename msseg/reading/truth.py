"""Read reference segmentations: a label image, or a BSDS `.mat` file with several."""

from pathlib import Path

import numpy as np

from msseg.errors import InputError
from msseg.extras import needs_extra
from msseg.reading.failures import explained
from msseg.reading.pictures import read_labels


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

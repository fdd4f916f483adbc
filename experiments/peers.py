"""What is timed on an image. Run as a module, it does one of them once, to show its memory."""

import sys
from typing import Any

import numpy as np


def opencv(image: np.ndarray) -> Any:
    import cv2

    return cv2.pyrMeanShiftFiltering(image, 20, 20)


def quickshift(image: np.ndarray) -> Any:
    from skimage import segmentation

    return segmentation.quickshift(image)


def felzenszwalb(image: np.ndarray) -> Any:
    from skimage import segmentation

    return segmentation.felzenszwalb(image, scale=600, min_size=1500)


def scikit_learn(image: np.ndarray) -> Any:
    from sklearn.cluster import MeanShift

    points = np.dstack([*np.indices(image.shape[:2]), image]).reshape(-1, 5)
    return MeanShift(bandwidth=20, bin_seeding=True).fit(points)


def default_job(image: np.ndarray, **options: Any) -> Any:
    import msseg

    return msseg.segment(image, **{"bandwidths": "10:30:9", **options})


def high_accuracy(image: np.ndarray, **options: Any) -> Any:
    return default_job(image, accuracy="high", **options)


def one_partition(image: np.ndarray) -> Any:
    return default_job(image, bandwidths=20)


def regions(image: np.ndarray) -> Any:
    return default_job(image, bandwidths="auto", regions="auto")


if __name__ == "__main__":
    globals()[sys.argv[1]](np.load(sys.argv[2]))

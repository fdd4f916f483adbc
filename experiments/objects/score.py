"""Score `--objects` on outlined nuclei beside a threshold and a watershed, for docs/objects.md."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.feature import peak_local_max
from skimage.filters import threshold_otsu
from skimage.segmentation import watershed

import msseg
from experiments.tables import publish
from experiments.timing import timed
from msseg.labels.evaluation import match_objects


def read_split(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each picture's kind, which starts its name, its values and its labels."""
    if not (paths := sorted((folder / "images").glob("*.png"))):
        raise SystemExit(f"{folder / 'images'}: holds no PNG pictures")
    for path in paths:
        labels = np.array(Image.open(folder / "labels" / path.name), np.int32)
        yield path.name.split("-")[0], np.array(Image.open(path)), labels


def threshold_and_watershed(image: np.ndarray) -> np.ndarray:
    """Unlike msseg, it is told that the nuclei of a colour picture are dark."""
    smooth = ndimage.gaussian_filter(image / 1 if image.ndim == 2 else -image.mean(axis=2), 1)
    nuclei = ndimage.binary_fill_holes(smooth > threshold_otsu(smooth))
    distances = ndimage.gaussian_filter(ndimage.distance_transform_edt(nuclei), 2)
    markers, clumps = np.zeros(nuclei.shape, int), ndimage.label(nuclei)[0]
    rows, columns = peak_local_max(distances, 6, labels=clumps, exclude_border=False).T
    markers[rows, columns] = 1 + np.arange(len(rows))
    labels = watershed(-distances, markers, mask=nuclei)
    return labels * (np.bincount(labels.ravel()) >= 20)[labels]


def objects(image: np.ndarray, **options: Any) -> np.ndarray:
    return msseg.segment(image, objects="auto", jobs=1, **options).labels


def spoilt(image: np.ndarray) -> np.ndarray:
    deep = image.astype(np.uint16) * 23 + 900
    deep[np.random.default_rng(0).random(image.shape[:2]) < 0.0005] = 65535
    return deep


METHODS = {
    "Otsu's threshold and a watershed": threshold_and_watershed,
    "**`--objects auto`**: a bandwidth for each object": objects,
    "The same in 16 bits, with gain, offset and hot pixels": lambda image: objects(spoilt(image)),
    "One bandwidth for all, `-b 3`": lambda image: objects(image, bandwidths=3),
    "`-b 5`": lambda image: objects(image, bandwidths=5),
    "`-b 8`": lambda image: objects(image, bandwidths=8),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds val/images and val/labels")
    cases = list(read_split(parser.parse_args().folder / "val"))
    scores, seconds = defaultdict(list), dict.fromkeys(METHODS, 0.0)
    for _, image, _ in (cases[0], cases[-1]):
        objects(image), objects(spoilt(image))
    for kind, image, truth in cases:
        for name, method in METHODS.items():
            taken, labels = timed(method, image)
            seconds[name] += taken
            scores[name, kind].append(match_objects(labels, truth).f1)
    kinds, base = sorted({case[0] for case in cases}), next(iter(seconds.values()))
    rows = (
        [name, *(f"{np.mean(scores[name, kind]):.3f}" for kind in kinds), f"{taken / base:.1f}"]
        for name, taken in seconds.items()
    )
    publish("nuclei", ["Method", *(f"F1, {kind}" for kind in kinds), "Time"], rows, "objects.md")


if __name__ == "__main__":
    main()

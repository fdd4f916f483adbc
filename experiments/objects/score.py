"""Score `--objects` on the `val` split beside a threshold and a watershed, for docs/objects.md."""

import argparse
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.feature import peak_local_max
from skimage.filters import threshold_otsu
from skimage.segmentation import watershed

import msseg
from experiments.drawn_stacks import fluorescent, kept_labels, right_parents, wandering_cells
from experiments.objects.examples import kind_of, read_split
from experiments.tables import publish
from experiments.timing import timed
from msseg.labels.evaluation import match_objects

_POOR = 0.5  # an F1 under which an image should get a notice
_GOOD = 0.8  # an F1 over which it should get none
_EMBRYO_VOXEL = "0.8,0.8,1.75um"


def threshold_and_watershed(image: np.ndarray) -> np.ndarray:
    """Unlike msseg, it is told that the nuclei of a colour image are dark."""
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
    "**`--objects auto`**": objects,
    "The same in 16 bits, with gain, offset and hot pixels": lambda image: objects(spoilt(image)),
}


def score_methods(cases: list[tuple[str, np.ndarray, np.ndarray]]) -> None:
    scores, seconds = defaultdict(list), dict.fromkeys(METHODS, 0.0)
    for name, image, truth in cases:
        for method, label in METHODS.items():
            taken, labels = timed(label, image)
            seconds[method] += taken
            scores[method, kind_of(name)].append(match_objects(labels, truth).f1)
    kinds, base = list(dict.fromkeys(kind for _, kind in scores)), next(iter(seconds.values()))
    rows = (
        [method, *(f"{np.mean(scores[method, kind]):.3f}" for kind in kinds), f"{taken / base:.1f}"]
        for method, taken in seconds.items()
    )
    publish("objects", ["Method", *map(str.title, kinds), "Time"], rows, "objects.md")


def score_notices(cases: list[tuple[str, np.ndarray, np.ndarray]]) -> None:
    poor, good = [], []
    for _, image, truth in cases:
        objects(spoilt(image))  # so that all is compiled before anything is timed
        found = msseg.segment(image, objects="auto")
        f1 = match_objects(found.labels, truth).f1
        if not _POOR <= f1 <= _GOOD:
            (poor if f1 < _POOR else good).append(any("--regions auto" in n for n in found.notices))
    rows = [[f"Under {_POOR}", len(poor), sum(poor)], [f"Over {_GOOD}", len(good), sum(good)]]
    publish("doubts", ["F1", "Images", "With a notice"], rows, "objects.md")


def score_stacks(cases: list[tuple[str, np.ndarray, np.ndarray]]) -> None:
    scores = [
        match_objects(objects(stack, along="z", pixel_size=_EMBRYO_VOXEL), truth).f1
        for _, stack, truth in cases
    ]
    rows = [[f"{len(scores)} stacks of mouse embryos", f"F1 {np.mean(scores):.3f}"]]
    for speed in (3, 9):
        links, divisions = [], []
        for truth, parents in (wandering_cells(seed, speed=speed) for seed in range(100, 110)):
            found = msseg.segment(fluorescent(truth), along="t", objects="auto")
            links.append(kept_labels(found.labels, truth))
            divisions.append(right_parents(found.labels, found.table(), truth, parents))
        (kept, steps), (right, given, true) = np.sum(links, axis=0), np.sum(divisions, axis=0)
        name = f"10 drawn time-lapses, whose cells move some {speed} pixels a frame"
        lineage = f"F1 {2 * right / (given + true):.2f} for the parents of {true} daughters"
        rows.append([name, f"{kept / steps:.1%} of {steps:,} labels kept; {lineage}"])
    publish("stacks", ["`--objects auto` on", "Score"], rows, "stacks.md")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", help="hold val/images and val/labels")
    cases = list(read_split(parser.parse_args().folders, "val"))
    if flat := [case for case in cases if case[2].ndim == 2]:
        score_notices(flat)
        score_methods(flat)
    if stacks := [case for case in cases if case[2].ndim == 3]:
        score_stacks(stacks)


if __name__ == "__main__":
    main()

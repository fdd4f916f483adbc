"""Score msseg and two peers on BSDS500's val split, and rewrite the tables in docs/quality.md."""

import argparse
import functools
import itertools
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from skimage import segmentation

import msseg
from experiments.bsds import Example, evaluate_labels, merit, read_split
from experiments.images import agreement, nudged, resized
from experiments.tables import publish
from msseg.labels.evaluation import (
    Evaluation,
    best_of_cuts,
    common_levels,
    evaluate_cuts,
    pool_evaluations,
)
from msseg.labels.hierarchy import Hierarchy
from msseg.results.loading import load_segmentation

Method = Callable[..., list[np.ndarray]]  # from an image and options to one or more label maps

Rows = Iterator[list[str]]

HEADER = ["Method", "Covering ↑", "PRI ↑", "VI ↓", "Boundary F ↑"]
MEASURES = ("covering", "pri", "vi", "boundary_f")
STEP = 5  # the peers are tuned, and the slower measures taken, on every fifth image
FELZENSZWALB_GRID = {"scale": [200, 400, 700], "sigma": [0.5, 0.9], "min_size": [700, 1500, 3000]}
# Quickshift's window is slow to widen, so it reaches large regions on a reduced image.
QUICKSHIFT_GRID = {
    "reduction": [5, 8],
    "ratio": [0.25, 0.5, 1],
    "kernel_size": [3, 5, 8],
    "max_dist": [10, 20, 40],
}

FINE = {"bandwidths": "xy=4:12:5 lab=2.5:7.5:5", "color_space": "lab"}
VARIANTS: dict[str, dict[str, Any]] = {
    "Fixed, `-b 20`": {"bandwidths": 20},
    "Joint selection, `-b 10:30:9`": {"bandwidths": "10:30:9", "domains": "xyrgb"},
    "Iterative selection, `-b 10:30:9`": {"bandwidths": "10:30:9"},
    "Iterative steady selection, `-b 10:30:9`": {"bandwidths": "10:30:9", "selection": "steady"},
    'Joint selection, `-b "xy=4:12:5 lab=2.5:7.5:5"`': {**FINE, "domains": "xylab"},
}


def felzenszwalb(image: np.ndarray, **options: Any) -> list[np.ndarray]:
    return [segmentation.felzenszwalb(image, **options)]


def quickshift(image: np.ndarray, reduction: int, ratio: float, **options: Any) -> list[np.ndarray]:
    from skimage.color import rgb2lab

    height, width, _ = image.shape
    lab = rgb2lab(resized(image, width // reduction, height // reduction))
    labels = segmentation.quickshift(lab * ratio, convert2lab=False, **options).astype(np.int32)
    return [np.asarray(Image.fromarray(labels).resize((width, height), Image.Resampling.NEAREST))]


def before_and_after(image: np.ndarray, **options: Any) -> list[np.ndarray]:
    result = msseg.segment(image, jobs=1, **options)
    return [result.labels, result.cut("auto").labels]


def regions(image: np.ndarray, grey: bool = False) -> list[np.ndarray]:
    loaded = Image.fromarray(image).convert("L") if grey else image
    return [msseg.segment(loaded, regions="auto", jobs=1).labels]


def steadiness(example: Example) -> float:
    return agreement(regions(example.image)[0], regions(nudged(example.image))[0])


def score_example(method: Method, options: dict[str, Any], example: Example) -> list[Evaluation]:
    return [evaluate_labels(labels, example) for labels in method(example.image, **options)]


def evaluate(
    workers: Executor, examples: list[Example], method: Method, **options: Any
) -> list[Evaluation]:
    scores = workers.map(functools.partial(score_example, method, options), examples)
    return [pool_evaluations(column) for column in zip(*scores, strict=True)]


def tuned(workers: Executor, train: list[Example], method: Method, grid: dict) -> dict[str, Any]:
    choices = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    return max(
        choices, key=lambda options: merit(evaluate(workers, train, method, **options)[0].score)
    )


def row(name: str, result: Evaluation) -> list[str]:
    return [name, *(f"{result.measures()[measure]:.3f}" for measure in MEASURES)]


def hierarchy_of(example: Example) -> Hierarchy:
    with tempfile.TemporaryDirectory() as folder:
        record = msseg.segment(example.image, regions="auto", jobs=1).save(folder, "image")
        return load_segmentation(record).hierarchy


def all_cuts(workers: Executor, val: list[Example]) -> Rows:
    hierarchies = list(workers.map(hierarchy_of, val))
    levels = common_levels([hierarchy.heights for hierarchy in hierarchies])
    arguments = itertools.repeat(levels), (example.truths for example in val)
    with_boundaries = functools.partial(evaluate_cuts, boundaries=True)
    best = best_of_cuts(list(workers.map(with_boundaries, hierarchies, *arguments)))
    for kind, name in (("ods", "ODS: the best common level"), ("ois", "OIS: each image's best")):
        yield [name, *(f"{best[f'{measure}_{kind}']:.3f}" for measure in MEASURES)]


def against_peers(workers: Executor, train: list[Example], val: list[Example]) -> Rows:
    yield row("**msseg `--regions auto`**", *evaluate(workers, val, regions))
    grey = evaluate(workers, val, regions, grey=True)
    yield row("msseg `--regions auto`, images made grey", *grey)
    for method, grid in ((felzenszwalb, FELZENSZWALB_GRID), (quickshift, QUICKSHIFT_GRID)):
        options = tuned(workers, train, method, grid)
        setting = ", ".join(f"{name} {value}" for name, value in options.items())
        name = f"{method.__name__.title()} ({setting})"
        yield row(name, *evaluate(workers, val, method, **options))


def variants(workers: Executor, val: list[Example]) -> Rows:
    yield row("`--regions auto`", *evaluate(workers, val, regions))
    for name, options in VARIANTS.items():
        before, after = evaluate(workers, val, before_and_after, **options)
        yield row(f"{name}: clusters", before)
        yield row("… merged", after)


def under_noise(workers: Executor, val: list[Example]) -> Rows:
    indices = list(workers.map(steadiness, val))
    yield [f"{measure(indices):.3f}" for measure in (np.mean, np.median, np.min)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bsds", type=Path)
    root = parser.parse_args().bsds
    train, val = read_split(root, "train")[::STEP], read_split(root, "val")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as workers:
        publish("quality", HEADER, against_peers(workers, train, val), "quality.md")
        publish("cuts", ["Cut", *HEADER[1:]], all_cuts(workers, val), "quality.md")
        publish("variants", HEADER, variants(workers, val[::STEP]), "quality.md")
        steady = under_noise(workers, val[::STEP])
        publish("steadiness", ["Mean", "Median", "Worst"], steady, "quality.md")


if __name__ == "__main__":
    main()

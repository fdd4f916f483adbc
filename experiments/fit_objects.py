"""Fit the trees of `--objects` on outlined nuclei and on drawn fields, and rewrite trees.npz."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from experiments.drawn_objects import draw_field, relative_depths, unevenly_lit
from experiments.nuclei import read_split
from experiments.pictures import ROOT
from msseg.groupings.objects.choosing import describe
from msseg.groupings.objects.cues import Relief, pixel_cues, relief_of
from msseg.groupings.objects.foreground import (
    Foreground,
    centrality,
    find_foreground,
    sketch_foreground,
)
from msseg.groupings.objects.grouping import plain_stretch
from msseg.groupings.objects.sighting import BANDWIDTHS
from msseg.groupings.objects.signal import Signal, signal_of
from msseg.groupings.objects.splitting import climb_ladder
from msseg.groupings.objects.trees import DEPTH, Model, Trees
from msseg.reading.source import Source
from msseg.runtime.indexing import count_pairs
from msseg.runtime.threads import Threads

TARGET = ROOT / "msseg/groupings/objects/trees.npz"
_COPIES = {2: 1, 3: 5}  # altered ones of each grey and each colour picture, which are fewer
_DRAWN = 360
_LARGEST = 384  # pixels a side, of an altered copy
_PIXELS = 1600  # of each example, for each fit
_MATCH = 0.55  # the overlap that counts as a match, with a little to spare


class Example(NamedTuple):
    signal: Signal
    labels: np.ndarray
    weight: float = 1


def examples(folder: Path, random: np.random.Generator) -> Iterator[Example]:
    for _, image, labels in read_split(folder):
        yield _example(image, labels, 1)
        if np.mean(labels > 0) < 0.2 and random.random() < 0.3:  # the ground is no object
            yield _example(~image[:_LARGEST, :_LARGEST], 0 * labels[:_LARGEST, :_LARGEST], 1)
        for _ in range(_COPIES[image.ndim]):
            yield _example(*_altered(random, image, labels), random.choice([1, 1, 0.5, 0.25]))
    for _ in range(_DRAWN):
        image, labels = draw_field(random)
        signal = _example(image, labels, random.choice([1, 1, 0.5])).signal
        yield Example(signal._replace(stained=random.random() < 0.25), labels, 0.5)


def _example(image: np.ndarray, labels: np.ndarray, exposure: float) -> Example:
    """Colour pictures have dark nuclei. Beside brighter pictures, one has less `exposure`."""
    picture = Source(image).read()
    picture = picture.on(plain_stretch(picture.statistics(), picture.is_colour))
    signal = signal_of(picture, "dark" if image.ndim == 3 else "bright", 1)
    return Example(signal._replace(plane=signal.plane * np.float32(exposure)), labels)


def _altered(
    random: np.random.Generator, image: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a copy at another size, which may be turned, noisier and unevenly lit."""
    zoom = 2 ** random.uniform(-0.8, 0.6)
    size = [round(side * zoom) for side in labels.shape[::-1]]
    window = tuple(
        slice(start := random.integers(max(side - _LARGEST, 0) + 1), start + _LARGEST)
        for side in size[::-1]
    )
    bands = [Image.fromarray(band) for band in np.atleast_3d(image).transpose(2, 0, 1).astype("f4")]
    image = np.dstack([band.resize(size, Image.Resampling.BICUBIC) for band in bands])[window]
    labels = np.array(Image.fromarray(labels).resize(size, Image.Resampling.NEAREST))[window]
    if image.shape[2] == 3:
        image = 255 * (image.clip(1) / 255) ** np.exp(random.normal(0, 0.2, 3))
    span = np.ptp(np.percentile(image, [1, 99.5]))
    if image.shape[2] == 1 and random.random() < 0.3:
        image = _partly_dimmed(random, image[..., 0], labels)[..., None]
    elif random.random() < 0.4:
        image = unevenly_lit(random, image, span * (image.shape[2] == 1))
    if random.random() < 0.3:
        image = image + random.normal(0, span * random.uniform(0, 0.05), image.shape)
    turns = random.integers(4)
    return np.rot90(image.squeeze(), turns).astype("f4"), np.rot90(labels, turns).copy()


def _partly_dimmed(
    random: np.random.Generator, image: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Dim some clumps, each with the ground that is nearest to it."""
    clumps, count = ndimage.label(ndimage.binary_dilation(labels > 0, iterations=2))
    nearest = ndimage.distance_transform_edt(
        clumps == 0, return_distances=False, return_indices=True
    )
    gains = np.where(random.random(count + 1) < 0.4, 0.03 ** random.random(count + 1), 1)
    gains = np.exp(ndimage.gaussian_filter(np.log(gains)[clumps[tuple(nearest)]], 3))
    relief = image - np.percentile(image, 20)
    return relief * gains + random.normal(0, 0.002 * relief.max(), image.shape)


def fit_sketch(cases: Sequence[Example]) -> Trees:
    def lessons(case: Example) -> tuple[np.ndarray, ...]:
        places = _draw(_worth(case) + 0.15, _count(case))
        relief = relief_of(case.signal.plane, case.signal.stained)
        return pixel_cues(relief, places), case.labels.ravel()[places] > 0

    learner = HistGradientBoostingClassifier(max_iter=48, learning_rate=0.3, **_SHAPE)
    return _fitted(learner, lessons, cases)


def fit_inside(cases: Sequence[Example], sketch: Trees) -> Trees:
    def lessons(case: Example) -> tuple[np.ndarray, ...]:
        relief = relief_of(case.signal.plane, case.signal.stained)
        shape, unsure = sketch_foreground(relief, case.signal.used, sketch, Threads())
        places = _draw((_worth(case) + 0.3) * unsure, _count(case))
        return pixel_cues(relief, places, shape), case.labels.ravel()[places] > 0

    learner = HistGradientBoostingClassifier(max_iter=56, learning_rate=0.25, **_SHAPE)
    return _fitted(learner, lessons, cases)


def fit_central(cases: Sequence[Example], *earlier: Trees) -> Trees:
    def lessons(case: Example) -> tuple[np.ndarray, ...]:
        relief, found = _foreground(case, *earlier)
        places = _draw((_worth(case) + 0.1) * (found.clumps > 0), _count(case))
        return pixel_cues(relief, places, found.shape), relative_depths(case.labels).ravel()[places]

    learner = HistGradientBoostingRegressor(max_iter=48, learning_rate=0.22, **_SHAPE)
    return _fitted(learner, lessons, cases)


def fit_whole(cases: Sequence[Example], sketch: Trees, inside: Trees, central: Trees) -> Trees:
    def lessons(case: Example) -> tuple[np.ndarray, ...]:
        relief, found = _foreground(case, sketch, inside)
        weights = centrality(relief, found, central, Threads())
        ladder = climb_ladder(found.clumps, weights, BANDWIDTHS)
        ids, cues, _ = describe(ladder, relief, found, weights)
        # A score is a mean over pictures, so each object of a sparse one counts for more.
        weight = case.weight * (30 / (len(np.unique(case.labels)) + 7)) ** 0.7
        matched = best_overlaps(ids, ladder.basins, case.labels)[1:] > _MATCH
        return cues[1:], matched, np.full(len(matched), weight)

    shape = _SHAPE | {"min_samples_leaf": 40, "max_features": 0.3}
    learner = HistGradientBoostingClassifier(max_iter=240, learning_rate=0.07, **shape)
    return _fitted(learner, lessons, cases)


def best_overlaps(ids: np.ndarray, basins: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return each candidate's greatest intersection over union with a true object."""
    best, true_areas = np.zeros(ids.max() + 1), np.bincount(labels.ravel())
    inside = basins > 0
    for rung in ids:
        ours = rung[basins[inside]]
        pairs, shared = count_pairs(ours, labels[inside])
        unions = np.bincount(ours)[pairs[:, 0]] + true_areas[pairs[:, 1]] - shared
        np.maximum.at(best, pairs[:, 0], shared / unions)
    return best


_SHAPE: dict[str, Any] = {
    "max_depth": DEPTH,
    "max_leaf_nodes": None,
    "min_samples_leaf": 200,
    "l2_regularization": 5,
    "max_features": 0.5,
    "early_stopping": False,
    "random_state": 0,
}


def _foreground(case: Example, sketch: Trees, inside: Trees) -> tuple[Relief, Foreground]:
    (plane, used, stained), threads = case.signal, Threads()
    relief = relief_of(plane, stained)
    sketched = sketch_foreground(relief, used, sketch, threads)
    return relief, find_foreground(relief, used, sketched, inside, threads)


def _worth(case: Example) -> np.ndarray:
    """A pixel in or near a small object counts for more."""
    areas = np.bincount(case.labels.ravel()).clip(60, 1500)
    return ndimage.maximum_filter((300 / areas[case.labels]) ** 0.5 * (case.labels > 0), 5)


def _count(case: Example) -> int:
    return int(_PIXELS * np.clip(len(np.unique(case.labels)) / 25, 0.3, 2) ** 0.5)


def _draw(worth: np.ndarray, count: int) -> np.ndarray:
    totals, count = worth.cumsum(dtype=float), min(count, np.count_nonzero(worth) // 2)
    shares = np.random.default_rng(int(totals[-1])).random(count)
    return np.searchsorted(totals, np.sort(shares) * totals[-1])


def _fitted(learner: Any, lessons: Callable[[Example], tuple], cases: Sequence[Example]) -> Trees:
    """scikit-learn has no public view of these trees, so the copy is checked against it."""
    with Threads(None) as threads:
        rows, *answers = map(np.concatenate, zip(*threads.map(lessons, cases), strict=True))
    learner.fit(rows, *answers)
    count, forks = len(learner._predictors), 2**DEPTH - 1
    trees = Trees(
        np.zeros((count, forks), "u1"), *(np.zeros((count, n), "f4") for n in (forks, forks + 1))
    )
    for number, [predictor] in enumerate(learner._predictors):
        nodes = predictor.nodes[:1]
        for level in range(DEPTH):
            here = np.s_[number, 2**level - 1 : 2 ** (level + 1) - 1]
            trees.cues[here], trees.thresholds[here] = nodes["feature_idx"], nodes["num_threshold"]
            children = predictor.nodes[np.column_stack([nodes["left"], nodes["right"]]).ravel()]
            nodes = np.where(nodes["is_leaf"].repeat(2), nodes.repeat(2), children)
        trees.leaves[number] = nodes["value"]
    trees.leaves[0] += learner._baseline_prediction.item()
    some = rows[:: 1 + len(rows) // 10_000]
    theirs = getattr(learner, "decision_function", learner.predict)(some)
    if np.mean(np.abs(trees.predict(some) - theirs) > 1e-3) > 0.01:
        raise SystemExit("this scikit-learn stores its trees in another way")
    # As they are stored, so that the next trees learn from what will really be given to them.
    return Trees(trees.cues, *(each.astype(np.float16).astype(np.float32) for each in trees[1:]))


def save(model: Model) -> None:
    arrays = {
        f"{name}_{field}": values if field == "cues" else values.astype(np.float16)
        for name, trees in model._asdict().items()
        for field, values in trees._asdict().items()
    }
    np.savez_compressed(TARGET, **arrays)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds train/images and train/labels")
    random = np.random.default_rng(0)
    cases = list(examples(parser.parse_args().folder / "train", random))
    trees: list[Trees] = []
    for fit in (fit_sketch, fit_inside, fit_central, fit_whole):
        trees.append(fit(cases, *trees))
    save(Model(*trees))


if __name__ == "__main__":
    main()

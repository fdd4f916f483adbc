"""Judge the report's claims on the val images of BSDS500, for the tables in docs/report.md.

Each claim compares two runs on the same images. The label maps are kept in build/claims, so that
an interrupted run resumes.
"""

import hashlib
import io
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import msseg
from experiments.bsds import Example, evaluate_labels, read_split
from experiments.images import ROOT, agreement, nudged
from experiments.peers import high_accuracy
from experiments.tables import publish
from experiments.timing import timed
from msseg.labels.evaluation import Evaluation, pool_evaluations
from msseg.results.folder import replace_file

CHECKPOINTS = ROOT / "build" / "claims"
ORDER_BANDWIDTHS = "3:20:9"  # the report's, where it changes the order of the domains

# The report's runs, as keywords that differ from `-b 10:30:9 --accuracy high`.
RUNS: dict[str, dict[str, Any]] = {
    "iterative": {},
    "joint": {"domains": "xyrgb"},
    "sample-point": {"final_estimator": "sample-point"},
    "forward": {"bandwidths": ORDER_BANDWIDTHS},
    "backward": {"bandwidths": ORDER_BANDWIDTHS, "domains": "b,g,r,y,x"},
}
COMPARISONS = {
    "Iterative, joint": ("iterative", "joint"),
    "Balloon, sample-point": ("iterative", "sample-point"),
    "Order xyrgb, bgryx": ("forward", "backward"),
}
TIMED_STEP = 5  # the time is taken on every fifth image
RESAMPLES = 2000


class Outcome(NamedTuple):
    """What the runs gave on one image."""

    clusters: dict[str, int]  # by run
    evaluations: dict[str, Evaluation]
    agreements: dict[str, float]  # by comparison
    # Of each comparison's first run with itself, once every level has moved by at most 1.
    under_noise: dict[str, float]


def labels_of(image: np.ndarray, run: str) -> np.ndarray:
    """Return the labels of one run on one core, from its checkpoint if there is one."""
    request = repr((msseg.__version__, RUNS[run], image.shape)).encode() + image.tobytes()
    path = CHECKPOINTS / f"{hashlib.sha256(request).hexdigest()[:32]}.npz"
    if not path.exists():
        labels = high_accuracy(image, jobs=1, **RUNS[run]).labels
        np.savez_compressed(content := io.BytesIO(), labels=labels)
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, content.getvalue())
    return np.load(path)["labels"]


def run_all(example: Example) -> Outcome:
    labels = {run: labels_of(example.image, run) for run in RUNS}
    noisy = nudged(example.image)
    return Outcome(
        {run: int(each.max()) for run, each in labels.items()},
        {run: evaluate_labels(each, example) for run, each in labels.items()},
        {name: agreement(labels[a], labels[b]) for name, (a, b) in COMPARISONS.items()},
        {name: agreement(labels[a], labels_of(noisy, a)) for name, (a, _) in COMPARISONS.items()},
    )


def interval(statistic: Callable[[list], Any], items: list) -> np.ndarray:
    """Return the ends of a statistic's 95% bootstrap interval over these items."""
    draws = np.random.default_rng(0).integers(len(items), size=(RESAMPLES, len(items)))
    values = [statistic([items[index] for index in draw]) for draw in draws]
    return np.percentile(values, [2.5, 97.5], axis=0)


def measures(comparison: str, outcomes: list[Outcome]) -> np.ndarray:
    """Return a row for each measure in `comparison_rows`: its two values over these images."""
    columns = []
    for run in COMPARISONS[comparison]:
        pooled = pool_evaluations([each.evaluations[run] for each in outcomes])
        clusters = np.mean([each.clusters[run] for each in outcomes])
        boundaries = pooled.boundaries
        columns.append([clusters, pooled.score.covering, boundaries.f, boundaries.recall])
    return np.transpose(columns)


def comparison_rows(outcomes: list[Outcome]) -> Iterator[list[str]]:
    digits_by_name = {"Clusters": 1, "Covering": 3, "Boundary F": 3, "Boundary recall": 3}
    for comparison in COMPARISONS:
        values = measures(comparison, outcomes)
        lows, highs = interval(lambda some, c=comparison: measures(c, some) @ (1, -1), outcomes)
        title = comparison
        for (name, digits), (first, second), low, high in zip(
            digits_by_name.items(), values, lows, highs, strict=True
        ):
            verdict = "Higher" if low > 0 else "Lower" if high < 0 else "No clear difference"
            both = f"{first:.{digits}f}", f"{second:.{digits}f}"
            difference = f"{first - second:+.{digits}f} ({low:+.{digits}f} to {high:+.{digits}f})"
            yield [title, name, *both, difference, verdict]
            title = ""


def mean_with_interval(values: list[float], digits: int) -> str:
    low, high = interval(np.mean, values)
    return f"{np.mean(values):.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def agreement_rows(outcomes: list[Outcome]) -> Iterator[list[str]]:
    for comparison in COMPARISONS:
        between = [each.agreements[comparison] for each in outcomes]
        under_noise = [each.under_noise[comparison] for each in outcomes]
        yield [comparison, mean_with_interval(between, 3), mean_with_interval(under_noise, 3)]


def time_rows(examples: list[Example]) -> Iterator[list[str]]:
    runs = [partial(high_accuracy, jobs=1, **RUNS[run]) for run in ("iterative", "joint")]
    for run in runs:  # so that compiling is not timed
        run(examples[0].image)
    seconds = np.array([[timed(run, each.image)[0] for run in runs] for each in examples])
    ratios = (seconds[:, 0] / seconds[:, 1]).tolist()
    yield [*(f"{mean:.2f} s" for mean in seconds.mean(axis=0)), mean_with_interval(ratios, 1)]


def judge_claims(root: Path, page: str | None) -> None:
    """Print the tables, and put them into a page of the manual if one is named."""
    examples = read_split(root, "val")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as workers:
        outcomes = list(tqdm(workers.map(run_all, examples), total=len(examples), unit="image"))
    header = ["First, second", "Measure", "First", "Second", "Difference", "The first is"]
    publish("claims", header, comparison_rows(outcomes), page)
    header = ["First, second", "Agreement of the two", "Of the first with itself, under noise"]
    publish("agreements", header, agreement_rows(outcomes), page)
    header = ["Iterative", "Joint", "Ratio"]
    publish("selection time", header, time_rows(examples[::TIMED_STEP]), page)

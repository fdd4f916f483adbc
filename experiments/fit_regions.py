"""Fit the merge cost on BSDS500's train split, and rewrite msseg/segmenters/regions/weights.json.

A logistic regression predicts how many of the people who segmented an image put two neighbours
in different segments. It learns from the merges that it would itself make: each round merges with
the weights so far, adds those merges to the examples, and fits again. The offset is then set so
that cutting at 0 scores best on train.
"""

import argparse
import functools
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

import msseg
from experiments.bsds import Example, merit, read_split
from msseg.labels.evaluation import Score, pool, score_overlaps
from msseg.labels.hierarchy import apply_merges
from msseg.options.norms import viewing_norm
from msseg.options.settings import Settings
from msseg.readers.source import Source
from msseg.runtime.threads import Threads
from msseg.segmenters.regions.cost import MEASURES, WEIGHTS_FILE, Weights
from msseg.segmenters.regions.graph import Graph
from msseg.segmenters.regions.hierarchy import leaf_graph
from msseg.segmenters.regions.merging import Voter, merge_by_vote, merge_cheapest
from msseg.segmenters.regions.segmenter import Regions

# Chosen by two-fold cross-validation within train.
ROUNDS = 5
AREA_POWER = 0.7  # an example weighs the smaller region's area to this power
LEAST_AREA = 4e-4  # of the image; smaller examples are many, and weigh next to nothing
RIDGE = 5e-5

LEVELS = np.arange(-0.75, 1.26, 0.125)
FIRST_GUESS = {
    "smaller area": 0.5,
    "border share of smaller": -0.5,
    "colour histograms": 1,
    "medium edge": 1,
}


class Case(NamedTuple):
    graph: Graph
    voters: list[Voter]
    overlaps: np.ndarray  # (leaves, references, segments) pixel counts


def prepare(example: Example) -> Case:
    image = Source(example.image).read()
    settings = Regions().plan(image, Settings(regions="auto")).settings
    fine = {name: getattr(settings, name) for name in ("bandwidths", "color_space", "stretch")}
    clusters = msseg.segment(example.image, **fine, jobs=1).labels
    image = image.with_norm(viewing_norm(settings, image))
    bandwidth = Regions().xy_bandwidths(settings, clusters.shape)[0]
    leaves, graph, voters, _ = leaf_graph(clusters, image, bandwidth, Threads())
    segments = max(int(reference.max()) for reference in example.references) + 1
    overlaps = np.zeros((leaves.max() + 1, len(example.references), segments), np.float32)
    for place, reference in enumerate(example.references):
        np.add.at(overlaps[:, place], (leaves, reference), 1)
    return Case(graph, voters, overlaps)


def examples_of(case: Case, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """Return each merge's measures, and the share of references that keep its two sides apart."""
    merges, counts = merge_cheapest(case.graph, weights), case.overlaps.copy()
    apart, weighty = [], merges.measures[:, 0] > np.log(LEAST_AREA)
    for (kept, taken), counted in zip(merges.pairs.tolist(), weighty.tolist(), strict=True):
        if counted:
            apart.append(counts[kept].argmax(axis=1) != counts[taken].argmax(axis=1))
        counts[kept] += counts[taken]
    return merges.measures[weighty], np.reshape(apart, (-1, counts.shape[1])).mean(axis=1)


def regress(measures: np.ndarray, apart: np.ndarray) -> Weights:
    shares = np.exp(AREA_POWER * measures[:, 0])
    shares /= shares.sum()
    low, high = np.quantile(measures, [0.001, 0.999], axis=0, weights=shares, method="inverted_cdf")
    constant = high - low < 1e-6  # the colour measures of a grey image
    high = np.where(constant, low + 1, high)
    z = np.clip(2 * (measures - low) / (high - low) - 1, -1, 1) * ~constant
    terms = np.stack([z, z * z, z * z[:, :1]], axis=2).reshape(len(z), -1)
    design = np.column_stack([terms, np.ones(len(z))])
    fitted, ridge = np.zeros(design.shape[1]), RIDGE * np.eye(design.shape[1])
    for _ in range(8):  # Newton's method
        p = 1 / (1 + np.exp(-design @ fitted))
        hessian = (design.T * (shares * p * (1 - p))) @ design + ridge
        fitted -= np.linalg.solve(hessian, design.T @ (shares * (p - apart)) + ridge @ fitted)
    return Weights(fitted[-1], np.column_stack([low, high, fitted[:-1].reshape(-1, 3)]))


def scores_by_level(case: Case, weights: Weights) -> list[Score]:
    (pairs, heights), scores = merge_by_vote(case.graph, case.voters, weights, Threads()), []
    for level in LEVELS:
        owners = apply_merges(len(case.graph.regions), pairs[heights < level])
        members = np.arange(owners.max() + 1)[:, None] == owners
        tables = np.tensordot(members, case.overlaps, 1).astype(float).transpose(1, 2, 0)
        scores.append(
            pool([score_overlaps(*table.nonzero(), table[table > 0]) for table in tables])
        )
    return scores


def fit(cases: list[Case], threads: Threads) -> tuple[Weights, Score]:
    terms = [[-20, 20, 20 * FIRST_GUESS.get(name, 0), 0, 0] for name in MEASURES]
    weights, examples = Weights(0.0, np.array(terms, float)), []
    for _ in range(ROUNDS):
        examples += [examples_of(case, weights) for case in cases]
        weights = regress(*map(np.concatenate, zip(*examples, strict=True)))
    for _ in range(2):  # a new offset moves the votes a little
        by_case = threads.map(functools.partial(scores_by_level, weights=weights), cases)
        scores = [pool(column) for column in zip(*by_case, strict=True)]
        # Neighbouring levels have their say, so that one lucky level does not win.
        best = 2 + int(np.convolve(list(map(merit, scores)), [1, 2, 3, 2, 1], "valid").argmax())
        weights = weights._replace(offset=weights.offset - LEVELS[best])
    return weights, scores[best]


def as_json(name: str, weights: Weights) -> str:
    rows = [
        ("offset", round(weights.offset, 3)),
        *zip(MEASURES, (weights.terms.round(3) + 0).tolist(), strict=True),
    ]
    lines = ",\n".join(f"    {json.dumps(key)}: {json.dumps(value)}" for key, value in rows)
    return f'  "{name}": {{\n{lines}\n  }}'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bsds", type=Path)
    root, parts = parser.parse_args().bsds, []
    for name in ("colour", "grey"):
        with Threads(None) as threads:
            cases = threads.map(prepare, read_split(root, "train", grey=name == "grey"))
            weights, score = fit(cases, threads)
        print(
            f"{name}, on train: covering {score.covering:.3f} PRI {score.pri:.3f} VI {score.vi:.3f}"
        )
        parts.append(as_json(name, weights))
    columns = '  "columns": ["low", "high", "linear", "curve", "by_size"]'
    WEIGHTS_FILE.write_text("{\n" + ",\n".join([columns, *parts]) + "\n}\n")


if __name__ == "__main__":
    main()

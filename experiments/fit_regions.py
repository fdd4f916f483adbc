"""Fit the merge cost on BSDS500's train split, and rewrite msseg/regions/photographs/weights.json.

A logistic regression predicts how many of the people who segmented a picture put two neighbours
in different segments. It learns from the merges that it would itself make: each round merges with
the weights so far, adds those merges to the examples, and fits again. The offset is then set so
that cutting at 0 scores best on train. This script alone reaches inside the package.
"""

import argparse
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import msseg
from experiments.bsds import Example, merit, read_split
from msseg.options.plan import make_plan, position_bandwidths
from msseg.options.scales import viewing_scale
from msseg.options.settings import Settings
from msseg.picture.samples import picture_from_array
from msseg.regions.evaluation import Score, pool, score_overlaps
from msseg.regions.hierarchy import merged
from msseg.regions.photographs.building import leaf_graph
from msseg.regions.photographs.consensus import merge_by_vote
from msseg.regions.photographs.cost import MEASURES, WEIGHTS_FILE, Weights
from msseg.regions.photographs.graph import Graph
from msseg.regions.photographs.merging import Merges, merge_cheapest
from msseg.runtime.threads import Threads, allowed_cores

# Chosen by two-fold cross-validation within train.
ROUNDS = 5
AREA_POWER = 0.7  # an example weighs the smaller region's area to this power
RIDGE = 5e-5

LEVELS = np.arange(-2, 2.01, 0.125)
FIRST_GUESS = {
    "smaller area": 0.5,
    "border share of smaller": -0.5,
    "colour histograms": 1,
    "medium edge": 1,
}


class Case(NamedTuple):
    graph: Graph
    overlaps: list[np.ndarray]  # for each reference: (leaves, segments) pixel counts


def prepare(example: Example) -> Case:
    picture = picture_from_array(example.image)
    settings = make_plan(Settings(regions="auto"), picture).settings
    fine = {name: getattr(settings, name) for name in ("bandwidths", "color_space", "stretch")}
    clusters = msseg.segment(example.image, **fine, jobs=1).labels
    picture = picture.on(viewing_scale(settings, picture))
    bandwidth = position_bandwidths(settings, *clusters.shape)[0]
    leaves, graph, _ = leaf_graph(clusters, picture, bandwidth, Threads())
    overlaps = []
    for reference in example.references:
        overlaps.append(np.zeros((leaves.max() + 1, reference.max() + 1)))
        np.add.at(overlaps[-1], (leaves, reference), 1)
    return Case(graph, overlaps)


def disagreement(case: Case, merges: Merges) -> np.ndarray:
    """Return the share of references in which each merge joins two different main segments."""
    apart = np.zeros(len(merges.pairs))
    for counts in map(np.copy, case.overlaps):
        for step, (kept, taken) in enumerate(merges.pairs.tolist()):
            apart[step] += counts[kept].argmax() != counts[taken].argmax()
            counts[kept] += counts[taken]
    return apart / len(case.overlaps)


def regress(measures: np.ndarray, apart: np.ndarray) -> Weights:
    shares = np.exp(AREA_POWER * measures[:, 0])
    shares /= shares.sum()
    low, high = np.quantile(measures, [0.001, 0.999], axis=0, weights=shares, method="inverted_cdf")
    constant = high - low < 1e-6  # the colour measures of a grey picture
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
    (pairs, heights), scores = merge_by_vote(case.graph, weights), []
    for level in LEVELS:
        owners = merged(len(case.graph.regions), pairs[heights < level])
        members = np.arange(owners.max() + 1)[:, None] == owners
        tables = [(members @ counts).T for counts in case.overlaps]
        scores.append(
            pool([score_overlaps(*table.nonzero(), table[table > 0]) for table in tables])
        )
    return scores


def fit(cases: list[Case]) -> tuple[Weights, Score]:
    terms = [[-20, 20, 20 * FIRST_GUESS.get(name, 0), 0, 0] for name in MEASURES]
    weights, measures, apart = Weights(0.0, np.array(terms, float)), [], []
    for _ in range(ROUNDS):
        for case in cases:
            merges = merge_cheapest(case.graph, weights)
            measures.append(merges.measures)
            apart.append(disagreement(case, merges))
        weights = regress(np.concatenate(measures), np.concatenate(apart))
    by_case = [scores_by_level(case, weights) for case in cases]
    scores = [pool(column) for column in zip(*by_case, strict=True)]
    # Neighbouring levels have their say, so that one lucky level does not win.
    best = 2 + int(np.convolve(list(map(merit, scores)), [1, 2, 3, 2, 1], "valid").argmax())
    return weights._replace(offset=weights.offset - LEVELS[best]), scores[best]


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
        with ThreadPoolExecutor(allowed_cores()) as threads:
            cases = list(threads.map(prepare, read_split(root, "train", grey=name == "grey")))
        weights, score = fit(cases)
        print(
            f"{name}, on train: covering {score.covering:.3f} PRI {score.pri:.3f} VI {score.vi:.3f}"
        )
        parts.append(as_json(name, weights))
    columns = '  "columns": ["low", "high", "linear", "curve", "by_size"]'
    WEIGHTS_FILE.write_text("{\n" + ",\n".join([columns, *parts]) + "\n}\n")


if __name__ == "__main__":
    main()

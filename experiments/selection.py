"""Measure how steady each rule of selection is, and how well `msseg.cluster` finds its range."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import msseg
from experiments.images import SAMPLES, agreement, nudged, read_folder
from experiments.peers import default_job
from experiments.point_sets import point_sets
from experiments.tables import publish

CONFIDENT = 0.5
CONFIDENCE_STEP = 5  # it is slow to measure, so on every fifth image


def steadiness(images: list[np.ndarray]) -> Iterator[list[str]]:
    for rule in ("report", "steady"):
        changes, confident = [], []
        for place, image in enumerate(images):
            first, second = (default_job(each, selection=rule) for each in (image, nudged(image)))
            kept = first.bandwidths == second.bandwidths
            changes.append([agreement(first.labels, second.labels), kept.mean()])
            if place % CONFIDENCE_STEP == 0:
                sure = first.confidence >= CONFIDENT
                confident.append([sure.mean(), (kept & sure).mean()])
        (labels, kept), (sure, both) = np.mean(changes, axis=0), np.mean(confident, axis=0)
        yield [f"`{rule}`", f"{labels:.3f}", f"{kept:.1%}", f"{sure:.1%}", f"{both / sure:.1%}"]


def tables_of_points() -> Iterator[list[str]]:
    from sklearn.cluster import HDBSCAN
    from sklearn.preprocessing import scale

    everything = []
    for kind, sets in point_sets().items():
        scores = [
            [
                agreement(labels, truth)
                for labels in (
                    msseg.cluster(points).labels,
                    msseg.cluster(points, selection="steady").labels,
                    HDBSCAN(copy=True).fit_predict(scale(points)),
                )
            ]
            for points, truth in sets
        ]
        everything += scores
        yield [kind, str(len(sets)), *(f"{each:.2f}" for each in np.mean(scores, axis=0))]
    yield ["All", str(len(everything)), *(f"{each:.2f}" for each in np.mean(everything, axis=0))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=SAMPLES)
    parser.add_argument("--record", action="store_true", help="rewrite the manual's tables")
    options = parser.parse_args()
    header = ["Points", "Sets", "`report`", "`steady`", "HDBSCAN"]
    publish("point sets", header, tables_of_points(), "api.md" if options.record else None)
    images = list(read_folder(options.folder, 15).values())
    header = ["Rule", "Labels agree", "Bandwidths equal", "Confident choices", "… that stay"]
    publish("steadiness", header, steadiness(images), "bandwidths.md" if options.record else None)


if __name__ == "__main__":
    main()

"""Measure how near each accuracy comes to the report's answer, on images of a real size."""

import argparse
import hashlib
from pathlib import Path

import numpy as np

from experiments import near_literal
from experiments.images import ROOT, SAMPLES, agreement, nudged, read_folder, resized
from experiments.peers import default_job
from experiments.tables import publish
from experiments.timing import timed

ANSWERS = ROOT / ".answers"  # each takes minutes, so it is kept
LONGEST_SIDE = 240
BANDWIDTHS = "xy=5:15:9 rgb=10:30:9"  # the report's, for a photograph at half size
LISTS = [np.linspace(5, 15, 9)] * 2 + [np.linspace(10, 30, 9)] * 3
IMAGES = 10
NUDGED_IMAGES = 2  # of those, that are also run under faint noise

Answer = tuple[np.ndarray, np.ndarray]  # labels and bandwidths


def reduced(image: np.ndarray) -> np.ndarray:
    factor = min(LONGEST_SIDE / max(image.shape[:2]), 1)
    return resized(image, round(image.shape[1] * factor), round(image.shape[0] * factor))


def answer_path(image: np.ndarray) -> Path:
    given = repr((image.shape, BANDWIDTHS)).encode() + image.tobytes()
    return ANSWERS / f"{hashlib.sha256(given).hexdigest()[:16]}.npz"


def true_answer(image: np.ndarray) -> Answer:
    if not (path := answer_path(image)).exists():
        labels, bandwidths = near_literal.answer(image, LISTS)
        ANSWERS.mkdir(exist_ok=True)
        np.savez_compressed(path, labels=labels, bandwidths=bandwidths.astype(np.float32))
        print(f"kept {path}", flush=True)
    with np.load(path) as kept:
        return kept["labels"], kept["bandwidths"]


def found_answer(image: np.ndarray, accuracy: str) -> Answer:
    result = default_job(image, bandwidths=BANDWIDTHS, accuracy=accuracy)
    return result.labels, result.bandwidths


def compared(found: list[Answer], truth: list[Answer]) -> list[str]:
    indices, counts, equal = np.transpose(
        [
            [
                agreement(labels, true_labels),
                len(np.unique(labels)) / len(np.unique(true_labels)),
                np.isclose(bandwidths, true_bandwidths).mean(),
            ]
            for (labels, bandwidths), (true_labels, true_bandwidths) in zip(
                found, truth, strict=True
            )
        ]
    )
    return [
        f"{indices.mean():.3f}",
        f"{indices.min():.3f}",
        f"× {counts.mean():.2f}",
        f"{equal.mean():.0%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=SAMPLES)
    parser.add_argument("--record", action="store_true", help="rewrite docs/performance.md")
    options = parser.parse_args()
    images = [reduced(image) for image in read_folder(options.folder, IMAGES).values()]
    truth, rows = [true_answer(image) for image in images], []
    found_answer(images[0], "standard")  # so that compiling is not timed
    for accuracy in ("standard", "high"):
        seconds, found = zip(*(timed(found_answer, each, accuracy) for each in images), strict=True)
        rows.append([f"`{accuracy}`", *compared(list(found), truth), f"{np.mean(seconds):.2f}"])
    moved = [true_answer(nudged(image)) for image in images[:NUDGED_IMAGES]]
    rows.append(["The method, under ±1 level of noise", *compared(moved, truth[: len(moved)]), ""])
    header = ["Answer of", "Agreement", "… at worst", "Clusters", "Bandwidths equal", "Seconds"]
    publish("accuracy", header, rows, "performance.md" if options.record else None)


if __name__ == "__main__":
    main()

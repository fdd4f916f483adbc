"""Find images and their reference segmentations in a copy of BSDS500."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from msseg.labels.evaluation import Evaluation, Score, Truth, evaluate
from msseg.readers.label_images import read_truth


class Example(NamedTuple):
    image: np.ndarray
    references: list[np.ndarray]

    @property
    def truths(self) -> list[Truth]:
        return [Truth(labels, np.ones(labels.shape, bool)) for labels in self.references]


def read_split(root: Path, split: str, grey: bool = False) -> list[Example]:
    """`root` holds images/SPLIT/ID.jpg and groundTruth/SPLIT/ID.mat."""
    paths = sorted((root / "images" / split).glob("*.jpg"))
    if not paths:
        raise SystemExit(f"{root}: no images/{split}/*.jpg here; give BSDS500's data folder")
    return [
        Example(
            np.asarray(Image.open(path).convert("L" if grey else "RGB")),
            [
                truth.labels
                for truth in read_truth(root / "groundTruth" / split / f"{path.stem}.mat")
            ],
        )
        for path in paths
    ]


def evaluate_labels(labels: np.ndarray, example: Example) -> Evaluation:
    """Return the scores of a label map's regions and of its boundaries."""
    return evaluate(labels, example.truths, boundaries=True)


def merit(score: Score) -> float:
    """Weigh the three measures so that their usual spreads count about alike."""
    return score.covering + score.pri - score.vi / 5

"""The whole method at a real size, against a stored answer that `experiments.accuracy` made."""

from pathlib import Path

import literal
import numpy as np
import pytest
from scenes import agreement, pixel_points, same_partition, sample

import msseg
from experiments import near_literal
from experiments.accuracy import BANDWIDTHS, reduced


@pytest.mark.parametrize(
    ("accuracy", "least", "most_clusters"), [("standard", 0.92, 1.2), ("high", 0.94, 1.1)]
)
def test_a_photograph_gets_the_reports_answer(accuracy, least, most_clusters):
    truth = np.load(Path(__file__).with_name("coffee_answer.npz"))["labels"]
    found = msseg.segment(reduced(sample("coffee")), bandwidths=BANDWIDTHS, accuracy=accuracy)
    assert agreement(found.labels, truth) >= least
    assert 1 / most_clusters <= found.clusters / len(np.unique(truth)) <= most_clusters


def test_the_near_literal_answer_is_the_literal_one():
    image = sample("astronaut", (7, 6))
    lists = [np.linspace(1.5, 4, 4)] * 2 + [np.linspace(10, 30, 4)] * 3
    labels, widths = near_literal.answer(image, lists)
    true_labels, _, true_widths = literal.method(
        pixel_points(image), [[k] for k in range(5)], lists, "balloon", "balloon", "gaussian"
    )
    assert same_partition(labels, true_labels)
    assert np.array_equal(widths.reshape(-1, 5), true_widths)

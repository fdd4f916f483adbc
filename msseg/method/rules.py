"""How a scale is chosen from the divergences, and by what lead: from 0, for a tie, to 1.

Divergences are (scales, sites), for the scales that can be chosen.
"""

from typing import NamedTuple

import numpy as np

TIE = 1e-9  # divergences this near the smallest are tied, and the smallest scale wins
_NEGLIGIBLE = 1e-4  # a divergence that a few pixels more or less could cause
_SLIGHT = 0.02  # a divergence this much above the smallest leaves a scale 1/e of its support


class Verdict(NamedTuple):
    scales: np.ndarray  # (sites,)
    leads: np.ndarray


def most_stable(divergences: np.ndarray) -> Verdict:
    """The report's rule. The lead is how far the least divergence lies under the next."""
    least = divergences.min(axis=0)
    scales = np.argmax(divergences <= least + TIE, axis=0)
    if len(divergences) == 1:
        return Verdict(scales, np.ones(len(scales)))
    second = np.partition(divergences, 1, axis=0)[1]
    return Verdict(scales, (second - least) / (second + _NEGLIGIBLE))


def steady(divergences: np.ndarray) -> Verdict:
    """The scales' mean by support, rounded. The lead is 0 halfway between two scales."""
    support = np.exp((divergences.min(axis=0) - divergences) / _SLIGHT)
    mean = np.arange(len(support)) @ support / support.sum(axis=0)
    scales = np.ceil(mean - 0.5 - 1e-6).astype(np.intp)
    return Verdict(scales, (1 - 2 * np.abs(mean - scales)).clip(0))


RULES = {"report": most_stable, "steady": steady}

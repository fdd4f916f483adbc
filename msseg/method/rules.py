"""How a scale is chosen from the divergences, and how decisive that choice is.

Divergences are (scales, sites), for the scales that can be chosen.
"""

import numpy as np

TIE = 1e-9  # divergences this near the smallest are tied, and the smallest scale wins
_SLIGHT = 0.02  # a divergence this much above the smallest leaves a scale 1/e of its support


def most_stable(divergences: np.ndarray) -> np.ndarray:
    """The report's rule."""
    return np.argmax(divergences <= divergences.min(axis=0) + TIE, axis=0)


def steady(divergences: np.ndarray) -> np.ndarray:
    """The middle of the stable scales: their mean by support, with a half rounded down."""
    support = _support(divergences)
    mean = np.arange(len(support)) @ support / support.sum(axis=0)
    return np.ceil(mean - 0.5 - 1e-6).astype(np.intp)


RULES = {"report": most_stable, "steady": steady}


def decisiveness(divergences: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the lead of the chosen scale's support over any other's, from 0 to 1."""
    support = _support(divergences)
    is_chosen = np.arange(len(support))[:, None] == chosen
    return ((support * is_chosen).max(axis=0) - (support * ~is_chosen).max(axis=0)).clip(0)


def _support(divergences: np.ndarray) -> np.ndarray:
    return np.exp((divergences.min(axis=0) - divergences) / _SLIGHT)

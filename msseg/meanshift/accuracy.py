"""How finely the fast engine works at each accuracy. `make accuracy` measures the outcome."""

import math
from typing import NamedTuple


class Grain(NamedTuple):
    """How wide cells may be, in bandwidths."""

    radius: float  # of a cell of the usual mass
    power: float  # a heavier cell's radius is smaller, by this power of its mass
    widest: float  # however light
    crowd: float = math.inf  # selection widens the cells until a tile has this many, on average


class Pace(NamedTuple):
    """How carefully to climb. Lengths are in bandwidths."""

    stride: float  # the longest move on one linear model
    reach: float  # the farthest from its place that a model is used
    trust: float  # … and the farthest as a multiple of the move that it gives there
    trail: float  # the side of the cells in which paths merge
    rest: float  # a shorter move to a mode ends the climb
    still: float  # and so does a shorter literal step, as on a plateau
    # A block of sources is skipped if it could weigh only this share of all, divided by the
    # number of steps that the model stands for.
    neglect: float


class Accuracy(NamedTuple):
    tile: float  # the most that a source covers of a lattice, a side, in smallest bandwidths
    sources: Grain  # in the other features, in typical bandwidths
    scattered_sources: Grain  # where there is no lattice, and any feature may be flat
    sites: Grain  # where the selection's climbs start, in smallest bandwidths
    selection: Pace
    last: Pace


def _epanechnikov(side: float, sites: Grain, trail: float) -> Accuracy:
    """This kernel's hard edge allows no models, and needs sources that are nearly points."""
    sources, pace = Grain(side / 2, 0, side / 2), Pace(0, 0, 0, trail, 1e-3, 1e-3, 0)
    return Accuracy(side, sources, sources, sites, pace, pace._replace(trail=trail / 2))


ACCURACIES = {
    "gaussian": {
        "standard": Accuracy(
            tile=1.3,
            sources=Grain(0.55, 0.25, 1.5, 7),
            scattered_sources=Grain(0.3, 0.25, 0.6),
            sites=Grain(0.45, 0.35, 2.5, 15),
            selection=Pace(0.4, 0.6, 1.4, 0.12, 0.03, 2e-5, 0.01),
            last=Pace(0.5, 0.6, 2, 0.15, 0.01, 1e-4, 0.005),
        ),
        "high": Accuracy(
            tile=1.2,
            sources=Grain(0.45, 0.1, 0.6, 16),
            scattered_sources=Grain(0.2, 0.25, 0.4),
            sites=Grain(0.2, 0.25, 0.8, 64),
            selection=Pace(0.25, 0.3, 1, 0.04, 0.005, 2e-5, 0.003),
            last=Pace(0.25, 0.3, 1, 0.05, 0.003, 1e-4, 0.001),
        ),
    },
    "epanechnikov": {
        "standard": _epanechnikov(0.2, Grain(0.4, 0.35, 1.5), trail=0.15),
        "high": _epanechnikov(0.1, Grain(0.2, 0.25, 0.6), trail=0.02),
    },
}

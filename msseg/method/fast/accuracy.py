"""How finely the fast engine works at each accuracy. `make accuracy` measures the outcome."""

import math
from typing import NamedTuple


class CellSize(NamedTuple):
    """How wide cells may be, in bandwidths."""

    radius: float  # of a cell of the usual mass
    power: float  # a heavier cell's radius is smaller, by this power of its mass
    widest: float  # however light
    crowd: float = math.inf  # selection widens the cells until a square has this many, on average


class Tolerances(NamedTuple):
    """How carefully to climb. Lengths are in bandwidths."""

    leap: float  # the longest move on one linear model
    reach: float  # the farthest from its place that a model is used
    trust: float  # … and the farthest as a multiple of the move that it gives there
    trail: float  # the side of the cells in which paths merge
    rest: float  # a shorter move to a mode ends the climb
    still: float  # and so does a shorter literal step, as on a plateau
    # A block of Gaussians is skipped if it could weigh only this share of all, divided by the
    # number of steps that the model stands for.
    neglect: float


class Fineness(NamedTuple):
    square: float  # the most that a Gaussian covers of a lattice, a side, in smallest bandwidths
    mixture: CellSize  # in the other features, in typical bandwidths
    scattered_mixture: CellSize  # where there is no lattice, and any feature may be flat
    sites: CellSize  # where the selection's climbs start, in smallest bandwidths
    selection: Tolerances
    last: Tolerances


def _epanechnikov(side: float, sites: CellSize, trail: float) -> Fineness:
    """This kernel's hard edge allows no models, and needs Gaussians that are nearly points."""
    mixture, tolerances = CellSize(side / 2, 0, side / 2), Tolerances(0, 0, 0, trail, 1e-3, 1e-3, 0)
    return Fineness(side, mixture, mixture, sites, tolerances, tolerances._replace(trail=trail / 2))


ACCURACIES = {
    "gaussian": {
        "standard": Fineness(
            square=1.3,
            mixture=CellSize(0.55, 0.25, 1.5, 7),
            scattered_mixture=CellSize(0.3, 0.25, 0.6, 2),
            sites=CellSize(0.45, 0.35, 2.5, 15),
            selection=Tolerances(0.4, 0.6, 1.4, 0.12, 0.03, 2e-5, 0.01),
            last=Tolerances(0.5, 0.6, 2, 0.15, 0.01, 1e-4, 0.005),
        ),
        "high": Fineness(
            square=1.2,
            mixture=CellSize(0.45, 0.1, 0.6, 16),
            scattered_mixture=CellSize(0.2, 0.25, 0.4, 10),
            sites=CellSize(0.2, 0.25, 0.8, 64),
            selection=Tolerances(0.25, 0.3, 1, 0.04, 0.005, 2e-5, 0.003),
            last=Tolerances(0.25, 0.3, 1, 0.05, 0.003, 1e-4, 0.001),
        ),
    },
    "epanechnikov": {
        "standard": _epanechnikov(0.2, CellSize(0.4, 0.35, 1.5), trail=0.15),
        "high": _epanechnikov(0.1, CellSize(0.2, 0.25, 0.6), trail=0.02),
    },
}

"""How finely the fast engine works at each accuracy. `make accuracy` measures the outcome."""

from typing import NamedTuple


class Grain(NamedTuple):
    """How coarsely points are pooled into cells."""

    side: float  # of a cell, in smallest bandwidths
    doublings: int = 0  # how often a light cell is pooled again, on a grid of twice the side
    least: float = 0  # a cell with fewer points is light
    share: float = 1  # with more cells than this a point, as in noise, there is one more doubling


class Pace(NamedTuple):
    """How carefully to climb. Lengths are in bandwidths."""

    stride: float  # the longest move on one linear model of the density
    trail: float  # the side of the cells in which paths merge
    slow: float  # after a shorter move, the climb turns from the rough sources to the fine ones
    rest: float  # a shorter move ends the climb
    # A block of sources is skipped if it weighs less than this share of a mean block in reach.
    rough_neglect: float
    fine_neglect: float


class Accuracy(NamedTuple):
    sites: Grain  # where the selection's climbs start
    starts: Grain  # where the last partition's climbs start
    rough: Grain  # sources for the steep part of a climb
    last_rough: Grain  # the same in the last partition
    fine: Grain  # sources for its slow part, where a small error could change the mode
    selection: Pace
    last: Pace
    border: Pace  # for single points between two modes
    few: Pace  # for every climb where the points are few, and care costs little
    leap: float = 1  # the largest ratio of bandwidths over which a site may follow its mode
    # Sites on a plateau drift apart by up to their own width, so their modes link from farther.
    linking: float = 1

    def for_few(self) -> "Accuracy":
        return self._replace(selection=self.few, last=self.few, border=self.few, leap=1, linking=1)


# The sites and starts of a flat area do not move, so their cells must stay well under one
# bandwidth for the area to link into one cluster.
_GAUSSIAN = {
    "standard": Accuracy(
        sites=Grain(0.8, 2, 32, share=0.25),
        starts=Grain(0.5, 1, 2),
        rough=Grain(2.4, 1, 8),
        last_rough=Grain(1.2, 1, 12),
        fine=Grain(0.6, 1, 8),
        selection=Pace(0.7, 0.35, 0.25, 0.04, 0.15, 0.003),
        last=Pace(0.5, 0.2, 0.4, 0.006, 0.03, 0.0005),
        border=Pace(0.4, 0.06, 0.4, 0.005, 0.03, 0.0004),
        few=Pace(0.3, 0.1, 0.3, 0.005, 0.005, 0.0002),
        leap=2,
        linking=1.8,
    ),
    "high": Accuracy(
        sites=Grain(0.6, 2, 6),
        starts=Grain(0.3),
        rough=Grain(1.5, 1, 6),
        last_rough=Grain(1.0, 1, 3),
        fine=Grain(0.5, 1, 2),
        selection=Pace(0.5, 0.18, 0.3, 0.015, 0.05, 0.001),
        last=Pace(0.4, 0.1, 0.22, 0.003, 0.02, 0.0004),
        border=Pace(0.25, 0.03, 0.22, 0.003, 0.01, 0.0002),
        few=Pace(0.2, 0.04, 0.3, 0.002, 0.002, 0.0001),
    ),
}


def _epanechnikov(sites: Grain, side: float, trail: float) -> Accuracy:
    """This kernel's hard edge allows no long strides and needs fine sources all the way."""
    pace = Pace(0, trail, 1, 1e-3, 0, 0)
    sources, careful = Grain(side), pace._replace(trail=trail / 2)
    return Accuracy(sites, sources, sources, sources, sources, pace, pace, careful, careful)


ACCURACIES = {
    "gaussian": _GAUSSIAN,
    "epanechnikov": {
        "standard": _epanechnikov(Grain(0.5, 2, 8), side=0.2, trail=0.15),
        "high": _epanechnikov(Grain(0.2), side=0.1, trail=0.02),
    },
}

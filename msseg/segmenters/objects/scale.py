"""Tell whether an image's objects are bright or dark, and how large.

The network looks at the image both ways round, at several reductions. The look that finds the
most and the likeliest objects shows what the image is of.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.image.samples import InputImage
from msseg.image.windows import Window
from msseg.runtime.threads import Threads
from msseg.segmenters.objects.detection import Found, find_objects
from msseg.segmenters.objects.inputs import Signal, blur, signal_of
from msseg.segmenters.objects.network import predict

# From a spot to a large nucleus, in steps of about √2. Larger objects are found reduced.
BANDWIDTHS = (1.5, 2, 3, 4, 6, 8, 12, 16, 24)
REDUCTIONS = (1, 2, 4, 8, 16, 32)
_COARSE = 4, 16  # the network spans more than two octaves of size
_BEST_RADIUS = 10  # to twice this, in reduced pixels
_SMALL_RADIUS = 4  # reduced pixels, that the smallest quarter of the objects should keep
_LEEWAY = 1.5  # times larger than is best, that the typical ones may be for their sake
_SEEN_WHOLE = 1_600_000  # pixels
_VIEW = 512  # reduced pixels a side, of the part of a larger image that is looked at
_SLICES, _GLANCE = 4, 64  # of a stack: those that are looked at, and that they are chosen from
_LEAST_SIDE = 12  # of a reduced image
# An object adds its chance above the floor to a power, times its radius to another. By area, a
# dish would outweigh its colonies; by count, specks would outweigh a few large particles.
_FLOOR, _SURENESS, _BY_SIZE = 0.35, 2.5, 1.25
_WIDEST = 0.2  # of the image's side; a greater radius adds no more
_CROWD = 8  # up to this many objects bear each other out
DISH = 0.4  # of the image; an object this large may be a dish or a patch of light
_CERTAIN = 0.8  # the chance that such an object needs
_CLEAR = 0.6  # a typical chance, at which no more looks are needed

Look = tuple[str, int]  # a polarity and a reduction


class Sighting(NamedTuple):
    polarity: str
    radius: float  # in pixels, of the objects that the reduction is to suit
    chance: float
    weight: float  # of the evidence


def reduction_for(radius: float) -> int:
    return max(factor for factor in REDUCTIONS if factor <= max(radius / _BEST_RADIUS, 1))


class Lookout:
    """Looks at one image, and remembers what it saw."""

    def __init__(self, image: InputImage, threads: Threads) -> None:
        self._image, self._threads = image, threads
        self._centre = None if math.prod(image.shape) <= _SEEN_WHOLE else _busiest(image)
        self._signals: dict[Look, Signal] = {}
        self._sightings: list[Sighting] = []
        self.seen: dict[Look, Found] = {}  # of the looks that took in the whole image

    def sight(self, polarities: Sequence[str], factor: int | None) -> Sighting:
        """Without a factor, take the cheap coarse looks, and then fine ones until all is clear."""
        side, nothing = min(self._image.shape), Sighting(polarities[0], 0, 0, 0)
        self._sightings.append(nothing)
        for each in [factor] if factor else [f for f in _COARSE if side >= _LEAST_SIDE * f]:
            for polarity in polarities:
                self._look(polarity, each)
        lead = self._best()
        for each in () if factor else (1,) if reduction_for(lead.radius) == 1 else (2, 1):
            for polarity in sorted(polarities, key=lambda each: each != lead.polarity):
                if self._look(polarity, each) is self._best() and self._best().chance > _CLEAR:
                    break
            if self._best().chance > _CLEAR:
                break
        return self._best()

    def _best(self) -> Sighting:
        return max(self._sightings, key=lambda each: each.weight)

    def _look(self, polarity: str, factor: int) -> Sighting:
        signal = self._signal(polarity, factor)
        found = find_objects(predict(signal, self._threads), np.array(BANDWIDTHS))
        if not self._centre:
            self.seen[polarity, factor] = found
        area = math.prod(self._image.shape)
        share = min(signal.sums.size * factor**2 / area, 1)
        self._sightings.append(_weighed(found, polarity, factor, area, share))
        return self._sightings[-1]

    def _signal(self, polarity: str, factor: int) -> Signal:
        if self._centre:
            return _view(self._image, self._centre, polarity, factor)
        if (polarity, factor) not in self._signals:
            self._signals[polarity, factor] = (
                self._signal(polarity, factor // 2).halved()
                if factor > 1
                else signal_of(self._image, polarity)
            )
        return self._signals[polarity, factor]


def telling_slices(image: InputImage) -> list[InputImage]:
    """Return the slice with the most contrast in each of a few parts of a stack."""

    def contrast(index: int) -> float:
        step = 1 + max(image.shape[1:]) // _GLANCE
        return float(image.levels(np.s_[index : index + 1, ::step, ::step]).std())

    count = image.shape[0]
    parts = np.array_split(np.arange(0, count, -(-count // _GLANCE)), min(count, _SLICES))
    return [image.part(max(part.tolist(), key=contrast)) for part in parts]


def pooled(sightings: Sequence[Sighting]) -> Sighting:
    """Return the median by weight, of the kind that weighs most. An empty field has no say."""
    kinds = dict.fromkeys(each.polarity for each in sightings)
    ranks = [sorted(each for each in sightings if each.polarity == kind) for kind in kinds]
    ranked = max(ranks, key=lambda rank: sum(each.weight for each in rank))
    weights = np.cumsum([each.weight for each in ranked])
    return ranked[np.searchsorted(weights, weights[-1] / 2)]


def _weighed(found: Found, polarity: str, factor: int, area: int, share: float) -> Sighting:
    """The objects were found in this share of an image of this area."""
    radii = factor * found.radii
    sureness = (found.chances - _FLOOR).clip(0) ** _SURENESS
    sureness *= (np.pi * radii**2 < DISH * area) | (found.chances > _CERTAIN)
    weights = sureness * radii.clip(None, _WIDEST * math.sqrt(area)) ** _BY_SIZE
    if total := float(weights.sum()):
        count = min(total**2 / float(weights @ weights), _CROWD)  # of those that matter
        chance = float(weights @ found.chances) / total
        if chance > _CLEAR or count == _CROWD:  # a few unclear ones turn up in any mottled ground
            radius = _radius_to_suit(radii, sureness)
            return Sighting(polarity, radius, chance, total / share * math.sqrt(count))
    return Sighting(polarity, 0, 0, 0)


def _radius_to_suit(radii: np.ndarray, sureness: np.ndarray) -> float:
    """Return a typical radius, or somewhat less if that keeps the small objects in sight."""
    typical = math.exp(np.average(np.log(radii), weights=sureness * radii))
    small = np.quantile(radii, 0.25, weights=sureness, method="inverted_cdf")
    return float(np.clip(small * _BEST_RADIUS / _SMALL_RADIUS, typical / _LEEWAY, typical))


def _view(image: InputImage, centre: Window, polarity: str, factor: int) -> Signal:
    """Return the signal about the centre. Half of the reduction is thinning, to read less."""
    step = max(factor // 2, 1)
    window = centre.centred((_VIEW * factor,) * 2, image.shape)
    part = image.part(Window(slice(side.start, side.stop, step) for side in window))
    return signal_of(part, polarity, factor // step)


def _busiest(image: InputImage) -> Window:
    """Return a pixel around which the image changes most."""
    step = -(-max(image.shape) // _VIEW)
    plane, used = signal_of(image.part(np.s_[::step, ::step]), "bright")
    change = blur((np.abs(plane - blur(plane, 2, 4)) + 0.004) * used, 1, 2, 4, 8)
    row, column = (int(each) * step for each in np.unravel_index(change.argmax(), change.shape))
    return Window.of(image.shape, np.s_[row : row + 1, column : column + 1])

"""Tell whether a picture's objects are bright or dark, and how far to reduce it to suit the trees.

The sign is that of the strongest blobs. Large blobs may be clumps or uneven light, so a reduction
is tried before it is taken: its objects must cover more, and look more whole.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from msseg.groupings.objects.finding import find_objects
from msseg.groupings.objects.planes import blur, reduced, slope_squared
from msseg.groupings.objects.signal import Signal, signal_of
from msseg.groupings.objects.trees import fitted_model
from msseg.picture.samples import Picture
from msseg.picture.windows import Window
from msseg.runtime.threads import Threads

# From a spot to a large nucleus, in steps of about √2. Larger objects are found reduced.
BANDWIDTHS = (1.5, 2, 3, 4, 6, 8, 12, 16, 24)
_VIEW = 768  # reduced pixels a side, of the part of a large picture that is looked at
_LEAST_SIDE = 64  # of a reduced picture
_PLAUSIBLE = 0.8  # of the small blobs' strength, for large ones
_STEEP = 0.08  # of the whole range, over two pixels
_SURE, _OUTNUMBERED, _FEW = 0.8, 4, 5  # a chance, a ratio and a count
_CLEARLY = 1.1  # each further reduction must be this much better


class Sighting(NamedTuple):
    polarity: str
    factor: int
    strength: float  # of its blobs, in levels


class _Trial(NamedTuple):
    cover: float  # the share of the view that likely objects take
    sure: int  # objects


def sight(picture: Picture, polarities: Sequence[str], factors: Sequence[int]) -> Sighting:
    shape, centre = picture.shape, _busiest(picture)
    factors = [factors[0], *(f for f in factors[1:] if min(shape[:2]) >= _LEAST_SIDE * f)]
    views = {factor: _view(picture, centre, factor) for factor in factors}
    strengths = {
        factor: _blob_strengths(signal_of(view, "bright", rest).plane, factor == factors[0])
        for factor, (view, rest) in views.items()
    }
    # Large blobs count for less, since the gaps between objects are such blobs too.
    totals = {name: sum(each[name] / f for f, each in strengths.items()) for name in polarities}
    polarity = max(totals, key=totals.__getitem__)
    large = {factor: strengths[factor][polarity] for factor in factors[2:]}
    peak = max(large, key=large.__getitem__, default=0)
    if not peak or large[peak] <= _PLAUSIBLE * strengths[1][polarity]:
        return Sighting(polarity, factors[0], totals[polarity])

    trials = {f: _try(signal_of(views[f][0], polarity, views[f][1])) for f in (1, peak // 2, peak)}
    best = max(trials, key=lambda f: trials[f].cover / _CLEARLY ** np.log2(f))
    # One large smear must not cost a whole field of small objects.
    outnumbered = trials[1].sure > _OUTNUMBERED * (trials[best].sure + _FEW)
    return Sighting(polarity, 1 if outnumbered else best, totals[polarity])


def pooled(sightings: Sequence[Sighting]) -> Sighting:
    """Return the kind that the most blobs are of. An empty field has next to no say."""
    polarity = _commonest([(each.polarity, each.strength) for each in sightings])
    factor = _commonest([each[1:] for each in sightings if each.polarity == polarity])
    return Sighting(polarity, factor, max(each.strength for each in sightings))


def _commonest(votes: list[tuple[Any, float]]) -> Any:
    kinds = dict.fromkeys(kind for kind, _ in votes)
    return max(kinds, key=lambda kind: sum(weight for each, weight in votes if each == kind))


def _view(picture: Picture, centre: Window, factor: int) -> tuple[Picture, int]:
    """Return the part to look at, which may be thinned, and how far it is still to be reduced."""
    shape = picture.shape
    step = max(factor // 2, 1) if max(shape[:2]) > _VIEW else 1
    window = centre.centred((_VIEW * factor,) * 2, shape)
    return picture.part(Window(slice(s.start, s.stop, step) for s in window)), factor // step


def _busiest(picture: Picture) -> Window:
    """Return a small window where the picture changes most, if it is too large to see whole."""
    shape = picture.shape
    if (step := -(-max(shape[:2]) // _VIEW)) == 1:
        return Window.of(shape)
    plane, used, _ = signal_of(picture.part(np.s_[::step, ::step]), "bright", 1)
    change = blur((np.abs(plane - blur(plane, 2, 4)) + 1) * used, 1, 2, 4, 8)
    row, column = (int(each) * step for each in np.unravel_index(change.argmax(), change.shape))
    return Window.of(shape, np.s_[row : row + 1, column : column + 1])


def _blob_strengths(plane: np.ndarray, all_sizes: bool) -> dict[str, float]:
    """A blob curves the same way in every direction, so its lesser curvature is its strength."""
    strengths = np.zeros(2)
    for octave in range(3):
        plane = blur(reduced(plane, 2), 1)
        if (all_sizes or octave == 2) and min(plane.shape) > 2:
            twice = 2 * plane[1:-1, 1:-1].astype(float)
            xx, yy = (
                plane[1:-1, 2:] + plane[1:-1, :-2] - twice,
                plane[2:, 1:-1] + plane[:-2, 1:-1] - twice,
            )
            xy = (plane[2:, 2:] - plane[2:, :-2] - plane[:-2, 2:] + plane[:-2, :-2]) / 2
            lesser = (np.multiply.outer([-1, 1], xx + yy) - np.hypot(xx - yy, xy)).clip(0)
            strengths = np.maximum(strengths, np.mean(lesser**2, axis=(1, 2)) ** 0.5)
    return dict(zip(("bright", "dark"), strengths.tolist(), strict=True))


def _try(signal: Signal) -> _Trial:
    smooth = blur(signal.plane, 1)
    if slope_squared(smooth).max() ** 0.5 < _STEEP * np.ptp(smooth):
        return _Trial(0, 0)  # a pool of light has no edge
    found = find_objects(signal, BANDWIDTHS, fitted_model(), Threads())
    labels = found.labels
    shares = np.bincount(labels.ravel()) / labels.size
    # A glow, or a smear of dirt, mostly reaches the picture's edge.
    shares[np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])] = 0
    return _Trial(float(shares[1:] @ found.chances**3), int((found.chances > _SURE).sum()))

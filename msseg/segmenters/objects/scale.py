"""Estimate how an image's objects stand out (their polarity), and how large they are.

A trial runs the network at one polarity and one downsampling factor. The trial that finds the most
objects, with the best scores, decides.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.image.samples import InputImage
from msseg.image.windows import Window
from msseg.runtime.threads import Threads
from msseg.segmenters.objects.background import Background, sample_pixels
from msseg.segmenters.objects.detection import LIKELY, Candidates, find_candidates, opaque_pieces
from msseg.segmenters.objects.inputs import Contrast, Signal, blur, plane_signal
from msseg.segmenters.objects.network import predict
from msseg.segmenters.objects.spots import find_spots

# In pixels, from a spot to a large nucleus, in steps of about √2. Larger objects are downsampled.
BANDWIDTHS = (1.5, 2, 3, 4, 6, 8, 12, 16, 24)
DOWNSAMPLING_FACTORS = (1, 2, 4, 8, 16, 32)
DISH_SHARE = 0.4  # of the image; an object this large may be a dish or a patch of light

# Objects that hold less than this share of the strong signal may be the dust beside the subject.
_MIN_COVERED = 0.5
_STRONG_SIGNAL = 0.3

# Objects of a hinted radius up to the first, in pixels, are spots. Up to the second they are if
# spots hold this much more of the strong signal than the network's objects, as foci in nuclei do.
SPOT_RADIUS = 3
MAX_SPOT_RADIUS = 8
_SPOT_ADVANTAGE = 1.2

# Choosing a factor. Radii are in downsampled pixels.
_BEST_RADIUS = 10  # the network does best from this to twice this
_SMALL_RADIUS = 4  # what the smallest quarter of the objects should keep
_MAX_OVERSIZE = 1.5  # for their sake, typical objects may be this many times larger than is best

# Choosing the trials.
_COARSE_FACTORS = (4, 16)  # these suffice, since the network spans over two octaves of size
_MIN_SIDE = 12  # downsampled pixels, of an image that is worth a coarse trial
_CLEAR_SCORE = 0.65  # a mean score above which no more trials are needed
_MAX_WHOLE_PIXELS = 1_600_000  # a larger image is judged by a crop
_CROP_SIDE = 512  # downsampled pixels
_SLICES_TRIED = 4  # of a stack
_CONTRAST_SAMPLES = 64  # along each axis of a stack, to choose those slices by

# A candidate weighs (score − floor) ** score power × radius ** radius power. By area, a dish would
# outweigh its colonies; by count, specks would outweigh a few large particles.
_SCORE_FLOOR = 0.35
_SCORE_POWER = 2.5
_RADIUS_POWER = 1.25
_MAX_RADIUS_SHARE = 0.2  # of the image's side; a greater radius adds no weight
_MIN_DISH_SCORE = 0.8  # a candidate as large as a dish weighs nothing unless it scores more
_MAX_COUNT = 8  # up to this many objects corroborate each other

# Objects are distinct if that signal has this much more evidence, and this many more objects. By
# evidence alone it would win wherever it adds a halo or a shadow to each.
_DISTINCT_ADVANTAGE = 1.15
_SCORE_SLACK = 0.05  # they must score about as well too, which the gaps in a tissue do not
# It is tried only if the best signal hardly shows some of what differs from the background.
_MIN_CONTRAST = 0.08
_MIN_UNSEEN_SHARE = 0.12
_CONTENTS_PER_PIECE = 4  # opaque pieces that hold this many objects each are dishes or wells

Trial = tuple[str, int]  # a polarity and a downsampling factor


class ScaleEstimate(NamedTuple):
    """What one trial says about an image. The numbers are 0 if it found nothing."""

    polarity: str
    radius: float  # in full-size pixels, of the objects that the downsampling is to suit
    score: float  # the candidates' weighted mean
    weight: float  # of the evidence; the estimate with the most wins
    objects: float = 0  # about how many are certain
    are_spots: bool = False
    covered: float = 0  # the share of the strong signal that lies in likely objects


class ScaleSearch:
    """Runs trials on one 2-D image, and keeps what the network found for reuse.

    `factor` and `radius` are what the settings tell of the objects' size, or else None and 0.
    """

    def __init__(
        self,
        image: InputImage,
        background: Background,
        factor: int | None,
        radius: float,
        threads: Threads,
    ) -> None:
        self._image = image
        self._background = background
        self._factor = factor
        self._radius = radius
        self._threads = threads
        is_large = math.prod(image.shape) > _MAX_WHOLE_PIXELS
        self._crop_centre = _busiest_pixel(image) if is_large else None
        self._signals: dict[Trial, Signal] = {}
        # The candidates and the foreground logit. It stays empty if the image is cropped.
        self.found: dict[Trial, tuple[Candidates, np.ndarray]] = {}

    def estimate(self, polarity: str) -> ScaleEstimate:
        """Return the best estimate for a polarity, or for any if it is "auto"."""
        if polarity == "opaque":
            return self._estimate_opaque(largest_share=1)
        if polarity != "auto":
            return self._best_of([polarity])
        best = self._best_of(["bright", "dark"])
        if self._is_worth_trying_distinct(best):
            # Objects of the other polarity are taken to be about as large as those just found.
            factor = self._factor or downsampling_for(best.radius)
            is_size_known = best.score > _CLEAR_SCORE
            distinct = (
                self._run_trial("distinct", factor)
                if is_size_known
                else self._best_of(["distinct"])
            )
            has_more = distinct.objects > _DISTINCT_ADVANTAGE * best.objects
            is_as_clear = (
                distinct.score > best.score - _SCORE_SLACK and distinct.covered > _MIN_COVERED
            )
            if has_more and is_as_clear and distinct.weight > _DISTINCT_ADVANTAGE * best.weight:
                best = distinct
        if self._image.is_cut_out and self._image.mask is not None:
            opaque = self._estimate_opaque(largest_share=DISH_SHARE)
            if best.objects < _CONTENTS_PER_PIECE * opaque.objects:
                best = opaque
        return best

    def _best_of(self, polarities: Sequence[str]) -> ScaleEstimate:
        """Run the cheap, coarse trials first, and finer ones until one is clear."""
        factor = self._factor
        coarse = [f for f in _COARSE_FACTORS if min(self._image.shape) >= _MIN_SIDE * f]
        best = ScaleEstimate(polarities[0], 0, 0, 0)
        for trial_factor in [factor] if factor else coarse:
            for polarity in polarities:
                best = max(best, self._run_trial(polarity, trial_factor), key=_weight)
        if factor:
            return best

        # Unless the coarse trials point one way, a few specks of dust must not end the search.
        enough = 0 if best.weight else _MAX_COUNT
        fine = [1] if downsampling_for(best.radius) == 1 else [2, 1]
        likelier_first = sorted(polarities, key=lambda polarity: polarity != best.polarity)
        for trial_factor in fine:
            for polarity in likelier_first:
                estimate = self._run_trial(polarity, trial_factor)
                best = max(best, estimate, key=_weight)
                if best is estimate and best.score > _CLEAR_SCORE and best.objects > enough:
                    break
            if best.score > _CLEAR_SCORE:
                break
        return best

    def _is_worth_trying_distinct(self, best: ScaleEstimate) -> bool:
        """Tell whether there is a plain background, from which other things than these differ."""
        if not self._background.is_plain:
            return False
        pixels = sample_pixels(self._image)[:, None]
        sample = dataclasses.replace(self._image, samples=pixels, mask=None)
        distinct, tried = (
            self._contrast(each).plane(sample) for each in ("distinct", best.polarity)
        )
        things, plain = distinct > _STRONG_SIGNAL, distinct <= np.median(distinct)
        is_unseen = things & (tried - tried[plain].mean() < _MIN_CONTRAST)
        return bool(is_unseen.sum() > _MIN_UNSEEN_SHARE * things.sum())

    def _estimate_opaque(self, largest_share: float) -> ScaleEstimate:
        """Weigh the opaque pieces, unless one takes more of the image, as a dish's floor would."""
        step = math.ceil(math.sqrt(math.prod(self._image.shape) / _MAX_WHOLE_PIXELS))
        opaque = Contrast("opaque").plane(self._image.part(np.s_[::step, ::step])) > 0
        pieces = opaque_pieces(opaque, np.array(BANDWIDTHS))
        if np.pi * pieces.radii.max() ** 2 > largest_share * opaque.size:
            return ScaleEstimate("opaque", 0, 0, 0)
        return _estimate_from(pieces, "opaque", step, math.prod(self._image.shape), share=1)

    def _run_trial(self, polarity: str, factor: int) -> ScaleEstimate:
        signal, bandwidths = self._signal(polarity, factor), np.array(BANDWIDTHS)
        are_spots = 0 < self._radius <= SPOT_RADIUS
        if are_spots:
            candidates = find_spots(signal, self._radius / factor, bandwidths)
        else:
            prediction = predict(signal, self._threads)
            candidates = find_candidates(prediction, bandwidths)
            if not self._crop_centre:
                self.found[polarity, factor] = candidates, prediction.foreground_logit.copy()
        if SPOT_RADIUS < self._radius <= MAX_SPOT_RADIUS:
            spots = find_spots(signal, self._radius / factor, bandwidths)
            # Only in the network's foreground, since it knows lettering and scale bars.
            strong = (signal.weighted > _STRONG_SIGNAL) & (candidates.labels > 0)
            fitting = self._fit_the_hint(candidates, factor)
            by_spots = self._fit_the_hint(spots, factor)[spots.labels[strong]].sum()
            by_network = fitting[candidates.labels[strong]].sum()
            are_spots = bool(by_spots > _SPOT_ADVANTAGE * by_network or not fitting.any())
            candidates = spots if are_spots else candidates
        area = math.prod(self._image.shape)
        share = min(signal.weighted.size * factor**2 / area, 1)
        estimate = _estimate_from(candidates, polarity, factor, area, share)
        scores = candidates.scores[candidates.labels[signal.weighted > _STRONG_SIGNAL]]
        covered = float(np.sum(scores >= LIKELY) / max(len(scores), 1))
        return estimate._replace(are_spots=are_spots, covered=covered)

    def _fit_the_hint(self, candidates: Candidates, factor: int) -> np.ndarray:
        """Tell which are likely, and from half to twice as wide as the hint says."""
        ratios = factor * candidates.radii / self._radius
        return (candidates.scores >= LIKELY) & (ratios > 0.5) & (ratios < 2)

    def _contrast(self, polarity: str) -> Contrast:
        return Contrast(polarity, self._background if polarity == "distinct" else None)

    def _signal(self, polarity: str, factor: int) -> Signal:
        """Return the signal for a trial: of a crop, or else from a cached pyramid."""
        if self._crop_centre:
            return _crop_signal(self._image, self._crop_centre, self._contrast(polarity), factor)
        if (polarity, factor) not in self._signals:
            if factor == 1:
                self._signals[polarity, factor] = plane_signal(
                    self._image, self._contrast(polarity)
                )
            else:
                self._signals[polarity, factor] = self._signal(polarity, factor // 2).halved()
        return self._signals[polarity, factor]


def downsampling_for(radius: float) -> int:
    """Return the downsampling factor that suits objects of this radius in pixels."""
    return max(factor for factor in DOWNSAMPLING_FACTORS if factor <= max(radius / _BEST_RADIUS, 1))


def highest_contrast_slices(image: InputImage) -> list[InputImage]:
    """Split a stack into a few parts, and return the slice of each that has the most contrast."""

    def contrast(index: int) -> float:
        step = 1 + max(image.shape[1:]) // _CONTRAST_SAMPLES
        return float(image.levels(np.s_[index : index + 1, ::step, ::step]).std())

    count = image.shape[0]
    indices = np.arange(0, count, math.ceil(count / _CONTRAST_SAMPLES))
    parts = np.array_split(indices, min(count, _SLICES_TRIED))
    return [image.part(max(part.tolist(), key=contrast)) for part in parts]


def combine_estimates(estimates: Sequence[ScaleEstimate]) -> ScaleEstimate:
    """Of the polarity that weighs most, return the estimate with the weighted median radius."""
    polarities = dict.fromkeys(estimate.polarity for estimate in estimates)
    groups = [sorted(e for e in estimates if e.polarity == polarity) for polarity in polarities]
    by_radius = max(groups, key=lambda group: sum(map(_weight, group)))
    cumulative = np.cumsum([estimate.weight for estimate in by_radius])
    return by_radius[np.searchsorted(cumulative, cumulative[-1] / 2)]


def _weight(estimate: ScaleEstimate) -> float:
    return estimate.weight


def _estimate_from(
    candidates: Candidates, polarity: str, factor: int, area: int, share: float
) -> ScaleEstimate:
    """Weigh the candidates of a trial that saw this `share` of an image of `area` pixels."""
    radii, scores = factor * candidates.radii, candidates.scores
    certainty = (scores - _SCORE_FLOOR).clip(0) ** _SCORE_POWER
    certainty *= (np.pi * radii**2 < DISH_SHARE * area) | (scores > _MIN_DISH_SCORE)
    weights = certainty * radii.clip(None, _MAX_RADIUS_SHARE * math.sqrt(area)) ** _RADIUS_POWER
    total = float(weights.sum())
    if total:
        effective_count = min(total**2 / float(weights @ weights), _MAX_COUNT)
        score = float(weights @ scores) / total
        # A few doubtful candidates turn up in any mottled background.
        if score > _CLEAR_SCORE or effective_count == _MAX_COUNT:
            weight = total / share * math.sqrt(effective_count)
            objects = float(certainty.sum()) / (1 - _SCORE_FLOOR) ** _SCORE_POWER / share
            return ScaleEstimate(
                polarity, _typical_radius(radii, certainty), score, weight, objects
            )
    return ScaleEstimate(polarity, 0, 0, 0)


def _typical_radius(radii: np.ndarray, certainty: np.ndarray) -> float:
    """Return a typical radius, or somewhat less if small objects would be lost by downsampling."""
    typical = math.exp(np.average(np.log(radii), weights=certainty * radii))
    small = np.quantile(radii, 0.25, weights=certainty, method="inverted_cdf")
    return float(np.clip(small * _BEST_RADIUS / _SMALL_RADIUS, typical / _MAX_OVERSIZE, typical))


def _crop_signal(image: InputImage, centre: Window, contrast: Contrast, factor: int) -> Signal:
    """Return the signal around `centre`. To read less, only the last halving averages pixels."""
    step = max(factor // 2, 1)
    window = centre.centred((_CROP_SIDE * factor,) * 2, image.shape)
    crop = image.part(Window(slice(side.start, side.stop, step) for side in window))
    return plane_signal(crop, contrast, factor // step)


def _busiest_pixel(image: InputImage) -> Window:
    """Return the pixel around which the image has the most detail."""
    step = math.ceil(max(image.shape) / _CROP_SIDE)
    plane, coverage = plane_signal(image.part(np.s_[::step, ::step]), Contrast("bright"))
    # The small constant makes a flat area win over a masked one.
    detail = blur((np.abs(plane - blur(plane, 2, 4)) + 0.004) * coverage, 1, 2, 4, 8)
    row, column = (int(index) * step for index in np.unravel_index(detail.argmax(), detail.shape))
    return Window.of(image.shape, np.s_[row : row + 1, column : column + 1])

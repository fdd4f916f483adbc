"""`--objects`: a label for each object, on a background of 0."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from msseg.groupings.objects.choosing import WORTH
from msseg.groupings.objects.finding import at_full_size, find_objects
from msseg.groupings.objects.sighting import BANDWIDTHS, Sighting, pooled, sight
from msseg.groupings.objects.signal import signal_of
from msseg.groupings.objects.trees import fitted_model
from msseg.labels.maps import first_places, level_sums, look_up
from msseg.labels.pieces import connected_pieces
from msseg.method.selection import Domain
from msseg.options.bandwidths import parse_bandwidths, spell
from msseg.options.features import X, Y
from msseg.options.norms import settle_norms, working_norm
from msseg.options.plan import Plan, in_pixels
from msseg.options.settings import POLARITIES, Settings
from msseg.options.stretch import shared_range
from msseg.picture.normalization import Normalization
from msseg.picture.ranges import widened
from msseg.picture.samples import Picture
from msseg.picture.statistics import Statistics
from msseg.picture.windows import Shape
from msseg.pipeline.grouping import Grouping
from msseg.pipeline.modemap import GROUND, UNCLEAR, ModeMap
from msseg.pipeline.notices import Tally
from msseg.pipeline.run import Run
from msseg.pipeline.segmentation import Segmentation
from msseg.runtime.threads import Threads

_REDUCTIONS = (1, 2, 4, 8, 16)
_TOO_DOUBTFUL = 0.4
_TYPICAL_SIDE = 3  # middle bandwidths
_PER_PIXEL = 240  # peak bytes, as measured
# In reduced pixels. The margin keeps the lattice that the widest climbs weigh in its place.
_REACH, _MARGIN = 64, 160


class Objects(Grouping):
    has_shapes = True
    choosable = slice(None)

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.background = 255 * (settings.objects == "dark")

    def observe(self, picture: Picture) -> Sighting:
        """Look for whatever the settings leave open."""
        settings, given = self.settings, self._bandwidths(picture.shape)
        polarities = POLARITIES if settings.objects == "auto" else [str(settings.objects)]
        factors = [_reduction(given)] if given else _REDUCTIONS
        if len(polarities) == len(factors) == 1:
            return Sighting(polarities[0], factors[0], 1)
        norm = working_norm(settle_norms(settings, picture, plain_stretch), len(picture.bands))
        return sight(picture.on(norm), polarities, factors)

    def informed_by(self, observations: Sequence[Sighting]) -> "Objects":
        (polarity, factor, _), bandwidths = pooled(observations), self.settings.bandwidths
        if not parse_bandwidths(bandwidths)[-1].values:
            bandwidths = spell([factor * each for each in BANDWIDTHS])
        return Objects(dataclasses.replace(self.settings, objects=polarity, bandwidths=bandwidths))

    def plan(self, picture: Picture) -> Plan:
        values = self._bandwidths(picture.shape)
        settled = settle_norms(self.settings, picture, plain_stretch)
        settled = dataclasses.replace(
            settled, bandwidths=spell(values), domains="xy", color_space="rgb"
        )
        return Plan(settled, ["x", "y"], [Domain([X, Y], np.column_stack([values, values]))])

    def find_modes(self, run: Run, threads: Threads) -> ModeMap:
        modemap = _map_objects(run.plan, run.picture, threads)
        run.listener.report_share(1, 1)
        return modemap

    def label(self, found: Segmentation, threads: Threads) -> Segmentation:
        sums = level_sums(found.labels, found.need_picture("colouring").on(found.display.norm))
        return dataclasses.replace(found, region_sums=sums)

    def notices(self, tally: Tally, picture: Picture) -> Iterator[str]:
        kind, least = self.settings.objects, self.settings.min_size
        other = "dark" if kind == "bright" else "bright"
        remedy = f"try --objects {other}, other --bands, or --regions auto"
        if not tally.labels:
            if least:
                yield f"has no {kind} objects of {least} pixels or more"
            elif any(spread.has_contrast for spread in picture.statistics().spreads):
                yield f"has no {kind} objects, though it has contrast; {remedy}"
            else:
                yield "has no objects: it looks like an empty field"
        elif (share := tally.doubtful / tally.pixels) > _TOO_DOUBTFUL:
            yield (
                f"{share:.0%} of what is {kind} does not look like separate objects, so"
                f" check the overview; or {remedy}"
            )

    def typical_side(self, found: Segmentation) -> float:
        """Objects lie apart, so their count does not tell it."""
        middle = float(np.median(found.plan.domains[0].scales))
        return min(found.whole.typical_side, _TYPICAL_SIDE * middle)

    def memory(self, shape: Shape, bands: int, pixels: int) -> float:
        return _PER_PIXEL

    def margins(self, shape: Shape) -> tuple[int, int, int]:
        factor = _reduction(self._bandwidths(shape) or [1])
        return _MARGIN * factor, _REACH * factor, _REACH * factor

    def step_costs(self, shape: Shape) -> dict[str, float]:
        return {"climb": 10, "merge": 0.5, "cut": 0.5}

    def _bandwidths(self, shape: Shape) -> list[float]:
        """Return the one list that objects have; none if it is left to msseg."""
        return in_pixels(parse_bandwidths(self.settings.bandwidths)[-1], shape)


def plain_stretch(statistics: Statistics, colour: bool) -> Normalization:
    """Return the stretch for objects, which must not be taken for clouds."""
    ends, noises = zip(
        *((spread.usual, spread.noise) for spread in statistics.spreads), strict=True
    )
    own = Normalization(tuple(map(widened, ends, noises)), soft=True)
    return (colour and shared_range(list(ends), list(noises))) or own


def _reduction(bandwidths: Sequence[float]) -> int:
    """Return how far to reduce a picture whose objects these bandwidths suit."""
    ratio = np.median(bandwidths) / np.median(BANDWIDTHS)
    return max(factor for factor in _REDUCTIONS if factor <= max(ratio, 1))


def _map_objects(plan: Plan, picture: Picture, threads: Threads) -> ModeMap:
    settings, bandwidths = plan.settings, plan.domains[0].scales
    factor, (height, width) = _reduction(bandwidths[:, 0].tolist()), picture.shape
    signal = signal_of(picture, str(settings.objects), factor)
    found = find_objects(signal, bandwidths[:, 0] / factor, fitted_model(), threads)
    labels = at_full_size(found, factor)[:height, :width]
    labels = _largest_pieces(labels if picture.mask is None else labels * picture.mask)
    kept = np.bincount(labels.ravel(), minlength=len(found.modes) + 1) >= (settings.min_size or 1)
    table = np.where(kept, UNCLEAR + np.arange(len(kept), dtype=np.int32), GROUND)
    table[0] = GROUND
    rows = look_up(table, labels)
    unclear = ((found.odds > 0) & (found.labels == 0)).repeat(factor, 0).repeat(factor, 1)
    rows[unclear[:height, :width] & (labels == 0)] = UNCLEAR
    if picture.mask is not None:
        rows *= picture.mask
    blank = np.full((UNCLEAR + 1, 2), np.nan)
    return ModeMap(
        rows,
        np.concatenate([blank, (found.modes + 0.5) * factor - 0.5], dtype=np.float32),
        np.concatenate([blank, bandwidths[found.rungs]], dtype=np.float32),
        np.empty((UNCLEAR + len(kept), 0), np.float32),
        np.arange(-UNCLEAR, len(kept), dtype=np.int32).clip(0),
        np.append(np.arange(UNCLEAR + 1) == UNCLEAR, found.chances < WORTH),
    )


def _largest_pieces(labels: np.ndarray) -> np.ndarray:
    """Enlarging, or a mask, can cut a crumb off an object."""
    pieces = connected_pieces(labels)
    owners = np.append(np.int32(0), labels.flat[first_places(pieces)])
    largest_first = np.argsort(-np.bincount(pieces.ravel()), stable=True)
    table = np.zeros_like(owners)
    kept = largest_first[np.unique(owners[largest_first], return_index=True)[1]]
    table[kept] = owners[kept]
    return look_up(table, pieces)

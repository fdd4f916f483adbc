"""`--objects`: a label for each object, on a background of 0."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from msseg.groupings.objects.enlarging import enlarged
from msseg.groupings.objects.finding import LIKELY, Found, find_objects, mended
from msseg.groupings.objects.inputs import plain_stretch, signal_of
from msseg.groupings.objects.network import predict
from msseg.groupings.objects.sighting import (
    BANDWIDTHS,
    REDUCTIONS,
    Look,
    Lookout,
    Sighting,
    pooled,
    reduction_for,
)
from msseg.labels.maps import first_places, level_sums, look_up
from msseg.labels.pieces import connected_pieces
from msseg.method.selection import Domain
from msseg.options.bandwidths import parse_bandwidths, spell
from msseg.options.features import X, Y
from msseg.options.norms import settle_norms, working_norm
from msseg.options.plan import Plan, in_pixels
from msseg.options.settings import POLARITIES, Settings
from msseg.options.sizes import length_in_pixels
from msseg.picture.ground import pixel_sides
from msseg.picture.samples import Picture
from msseg.picture.windows import Shape
from msseg.pipeline.grouping import Grouping
from msseg.pipeline.modemap import GROUND, UNCLEAR, ModeMap
from msseg.pipeline.notices import Tally
from msseg.pipeline.run import Run
from msseg.pipeline.segmentation import Segmentation
from msseg.runtime.threads import Threads

_TOO_DOUBTFUL = 0.45  # one less the mean chance of the foreground's pixels
_TYPICAL_SIDE = 3  # middle bandwidths
_OFF_THE_HINT = 5  # times wider or narrower, beyond which an object is left out
_PER_PIXEL, _PER_REDUCED_PIXEL = 50, 190  # peak bytes, as measured
# In reduced pixels. The margin holds an object's far end, and all that the network sees there.
_REACH, _MARGIN = 64, 256


class Objects(Grouping):
    has_shapes = True
    choosable = slice(None)

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.background = 255 * (settings.objects == "dark")
        self._seen: dict[Look, Found] = {}  # by `observe`, so that it need not be found again

    def observe(self, picture: Picture, threads: Threads) -> Sighting:
        """Look for whatever the settings leave open."""
        settings, factor = self.settings, self._reduction(picture.shape)
        polarities = POLARITIES if settings.objects == "auto" else [str(settings.objects)]
        if factor and len(polarities) == 1:
            return Sighting(polarities[0], 0, 1, 1)
        norm = working_norm(settle_norms(settings, picture, plain_stretch), len(picture.bands))
        lookout = Lookout(picture.on(norm), threads)
        self._seen = {} if self._bandwidths(picture.shape) else lookout.seen
        return lookout.sight(polarities, factor)

    def informed_by(self, observations: Sequence[Sighting]) -> "Objects":
        (polarity, radius, *_), bandwidths = pooled(observations), self.settings.bandwidths
        if not parse_bandwidths(bandwidths)[-1].values:
            factor = reduction_for(self._hinted_radius() or radius)
            bandwidths = spell([factor * each for each in BANDWIDTHS])
        return Objects(dataclasses.replace(self.settings, objects=polarity, bandwidths=bandwidths))

    def following(self, plan: Plan, whole: bool) -> "Objects":
        planned = Objects(plan.settings)
        planned._seen = self._seen if whole else {}
        return planned

    def plan(self, picture: Picture) -> Plan:
        values = self._bandwidths(picture.shape)
        if self.settings.grow:  # so that a length which cannot be used is refused before the work
            sides = pixel_sides(picture.pixel_size, picture.georeference, picture.shape)
            length_in_pixels("grow", self.settings.grow, sides)
        settled = settle_norms(self.settings, picture, plain_stretch)
        settled = dataclasses.replace(
            settled, bandwidths=spell(values), domains="xy", color_space="rgb"
        )
        return Plan(settled, ["x", "y"], [Domain([X, Y], np.column_stack([values, values]))])

    def find_modes(self, run: Run, threads: Threads) -> ModeMap:
        shape, polarity = run.picture.shape, str(self.settings.objects)
        bandwidths = run.plan.domains[0].scales[:, 0]
        factor = _reduction_under(bandwidths.tolist())
        if not (found := self._seen.get((polarity, factor))):
            fields = predict(signal_of(run.picture, polarity, factor), threads)
            found = find_objects(fields, bandwidths / factor)
        labels = enlarged(mended(found), found.odds, (factor,) * len(shape), shape)
        if factor > 1:
            labels = _largest_pieces(
                labels if run.picture.mask is None else labels * run.picture.mask
            )
        run.listener.report_share(1, 1)
        return self._as_modes(found, labels, factor, run.picture.mask)

    def label(self, found: Segmentation, threads: Threads) -> Segmentation:
        sums = level_sums(found.labels, found.need_picture("colouring").on(found.display.norm))
        return dataclasses.replace(found, region_sums=sums)

    def notices(self, tally: Tally, picture: Picture) -> Iterator[str]:
        kind, least = self.settings.objects, self.settings.min_size
        other = "dark" if kind == "bright" else "bright"
        remedy = f"try --objects {other}, a --mean-size, other --bands, or --regions auto"
        if not tally.labels:
            if least:
                yield f"has no {kind} objects of {least} pixels or more"
            elif any(spread.has_contrast for spread in picture.statistics().spreads):
                yield f"has no {kind} objects, though it has contrast; {remedy}"
            else:
                yield "has no objects: it looks like an empty field"
        elif tally.doubtful > _TOO_DOUBTFUL * tally.pixels:
            yield (
                f"much of what is {kind} does not look like separate objects, so check the"
                f" overview; or {remedy}"
            )

    def typical_side(self, found: Segmentation) -> float:
        """Objects lie apart, so their count does not tell it."""
        middle = float(np.median(found.plan.domains[0].scales))
        return min(found.whole.typical_side, _TYPICAL_SIDE * middle)

    def memory(self, shape: Shape, bands: int, pixels: int) -> float:
        return _PER_PIXEL + _PER_REDUCED_PIXEL / (self._reduction(shape) or 1) ** 2

    def margins(self, shape: Shape) -> tuple[int, int, int]:
        factor = self._reduction(shape) or 1
        return _MARGIN * factor, _REACH * factor, _REACH * factor

    def step_costs(self, shape: Shape) -> dict[str, float]:
        return {"climb": 10, "merge": 0.5, "cut": 0.5}

    def _bandwidths(self, shape: Shape) -> list[float]:
        """Return the one list that objects have; none if it is left to msseg."""
        return in_pixels(parse_bandwidths(self.settings.bandwidths)[-1], shape)

    def _hinted_radius(self) -> float:
        return math.sqrt((self.settings.mean_size or 0) / math.pi)

    def _reduction(self, shape: Shape) -> int | None:
        """Return how far the picture is reduced, if the settings tell."""
        if bandwidths := self._bandwidths(shape):
            return _reduction_under(bandwidths)
        return reduction_for(self._hinted_radius()) if self.settings.mean_size else None

    def _as_modes(
        self, found: Found, labels: np.ndarray, factor: int, mask: np.ndarray | None
    ) -> ModeMap:
        """Give each object a row. The unlikely are unclear, and the unwanted are ground."""
        areas = np.bincount(labels.ravel(), minlength=len(found.chances))
        wanted = areas >= (self.settings.min_size or 1)
        if hint := self.settings.mean_size:
            wanted &= (areas > hint / _OFF_THE_HINT**2) & (areas < hint * _OFF_THE_HINT**2)
        wanted[0] = False
        kept = wanted & (found.chances > LIKELY)
        table = np.where(kept, UNCLEAR + kept.cumsum(), np.where(wanted, UNCLEAR, GROUND))
        rows = look_up(table.astype(np.int32), labels)
        blank = np.full((UNCLEAR + 1, labels.ndim), np.nan)
        modes = (found.modes[kept, ::-1] + 0.5) * factor - 0.5
        bandwidths = factor * found.bandwidths[kept, None].repeat(labels.ndim, axis=1)
        return ModeMap(
            rows if mask is None else rows * mask,
            np.concatenate([blank, modes], dtype=np.float32),
            np.concatenate([blank, bandwidths], dtype=np.float32),
            np.empty((len(blank) + len(modes), 0), np.float32),
            np.arange(-UNCLEAR, len(modes) + 1, dtype=np.int32).clip(0),
            np.append(np.arange(UNCLEAR + 1) == UNCLEAR, 1 - found.chances[kept]),
        )


def _reduction_under(bandwidths: Sequence[float]) -> int:
    """Return how far to reduce a picture whose objects these bandwidths suit."""
    ratio = np.median(bandwidths) / np.median(BANDWIDTHS)
    return max(factor for factor in REDUCTIONS if factor <= max(ratio, 1))


def _largest_pieces(labels: np.ndarray) -> np.ndarray:
    """Enlarging, or a mask, can cut a crumb off an object."""
    pieces = connected_pieces(labels)
    owners = np.append(np.int32(0), labels.flat[first_places(pieces)])
    largest_first = np.argsort(-np.bincount(pieces.ravel()), stable=True)
    table = np.zeros_like(owners)
    kept = largest_first[np.unique(owners[largest_first], return_index=True)[1]]
    table[kept] = owners[kept]
    return look_up(table, pieces)

"""`--objects`: a label for each object, on a background of 0."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from msseg.image.calibration import slice_depth
from msseg.image.ground import pixel_sides
from msseg.image.samples import InputImage
from msseg.image.windows import Shape
from msseg.labels.maps import connected_pieces, first_places, level_sums, look_up
from msseg.labels.segmentation import GROUND, UNCLEAR, ModeMap, Segmentation
from msseg.method.selection import Domain
from msseg.options.bandwidths import parse_bandwidths, position_names, spell
from msseg.options.norms import settle_norms, working_norm
from msseg.options.plan import Plan, in_pixels
from msseg.options.settings import POLARITIES, Settings
from msseg.options.sizes import length_in_pixels
from msseg.pipeline.notices import Tally
from msseg.pipeline.run import Run
from msseg.runtime.threads import Threads
from msseg.segmenters.base import Grouping
from msseg.segmenters.objects.detection import (
    MIN_SCORE,
    Candidates,
    fill_holes,
    find_candidates,
    upsample_labels,
)
from msseg.segmenters.objects.inputs import object_stretch, plane_signal, volume_signal
from msseg.segmenters.objects.network import MAX_SPACING, predict, predict_volume
from msseg.segmenters.objects.scale import (
    BANDWIDTHS,
    DISH_SHARE,
    DOWNSAMPLING_FACTORS,
    ScaleEstimate,
    ScaleSearch,
    Trial,
    combine_estimates,
    downsampling_for,
    highest_contrast_slices,
)
from msseg.segmenters.objects.tracking import MAX_GAP, measure_frame, track

_TOO_DOUBTFUL = 0.35  # one less the mean chance of the foreground's pixels
_TYPICAL_SIDE = 3  # middle bandwidths
_OFF_THE_HINT = 5  # times wider or narrower, beyond which an object is left out
# Peak bytes, as measured: for each pixel, and for each reduced one, flat and in a volume.
_PER_PIXEL, _PER_REDUCED_PIXEL, _PER_REDUCED_VOXEL = 40, 100, 40
# In reduced pixels. The margin holds an object's far end, and all that the network sees there.
_REACH, _MARGIN = 64, 256
_WIDEST_MARGIN, _NARROWEST_MARGIN = 2048, 96  # in pixels, and in reduced ones
_REACH_IN_A_VOLUME, _MARGIN_IN_A_VOLUME = 24, 48


class Objects(Grouping):
    has_shapes, shapes_come_last = True, False
    choosable = slice(None)

    def __init__(self, settings: Settings, depth: float = 1.0) -> None:
        """A volume's slices are `depth` pixels apart."""
        super().__init__(settings)
        self.background, self._depth = 255 * (settings.objects == "dark"), depth
        self.is_connected = settings.along != "t"  # an object may move clear of where it was
        self._seen: dict[Trial, Candidates] = {}  # by `observe`, so that it need not be found again

    def observe(self, image: InputImage, threads: Threads) -> ScaleEstimate:
        """Look for whatever the settings leave open."""
        self._depth = slice_depth(image.pixel_size)
        settings, factor = self.settings, self._reduction(image.shape)
        polarities = POLARITIES if settings.objects == "auto" else [str(settings.objects)]
        if factor and len(polarities) == 1:
            return ScaleEstimate(polarities[0], self._hinted_radius(), 1, 1)
        norm = working_norm(settle_norms(settings, image, object_stretch), len(image.bands))
        planes = highest_contrast_slices(image.on(norm)) if settings.along else [image.on(norm)]
        searches = [ScaleSearch(plane, threads) for plane in planes]
        self._seen = (
            {} if self._bandwidths(image.shape) or settings.along else searches[0].candidates
        )
        seen = combine_estimates([search.estimate(polarities, factor) for search in searches])
        return seen._replace(radius=self._hinted_radius() or seen.radius)

    def informed_by(self, observations: Sequence[ScaleEstimate]) -> "Objects":
        (polarity, radius, *_), bandwidths = (
            combine_estimates(observations),
            self.settings.bandwidths,
        )
        if not parse_bandwidths(bandwidths)[-1].values:
            bandwidths = spell([downsampling_for(radius) * each for each in BANDWIDTHS])
        return Objects(self.settings.replace(objects=polarity, bandwidths=bandwidths))

    def following(self, plan: Plan, whole: bool) -> "Objects":
        planned = Objects(plan.settings, self._depth)
        planned._seen = self._seen if whole else {}
        return planned

    def plan(self, image: InputImage) -> Plan:
        values, names = (
            np.array(self._bandwidths(image.shape)),
            position_names(self.settings.along),
        )
        if self.settings.grow:  # so that a length which cannot be used is refused before the work
            sides = pixel_sides(image.pixel_size, image.georeference, image.shape)
            length_in_pixels("grow", self.settings.grow, sides)
        settled = settle_norms(self.settings, image, object_stretch)
        settled = settled.replace(
            bandwidths=spell(values.tolist()), domains="".join(names), color_space="rgb"
        )
        widths = {"z": values / slice_depth(image.pixel_size), "t": np.ones_like(values)}
        scales = np.column_stack([widths.get(name, values) for name in names])
        return Plan(settled, names, [Domain([*range(len(names))], scales)])

    def find_modes(self, run: Run, threads: Threads) -> ModeMap:
        bandwidths, count = run.plan.domains[0].scales[:, 0], run.image.shape[0]
        if self.settings.along != "t":
            modemap = self._find(run.image, bandwidths, threads)
            run.listener.report_share(1, 1)
            return modemap
        frames, sightings = [], []
        for t in range(count):
            frames.append(frame := self._find(run.image.part(t), bandwidths, threads))
            signal = plane_signal(run.image.part(t), str(self.settings.objects))
            sightings.append(measure_frame(look_up(frame.clusters, frame.rows), signal.weighted))
            run.listener.report_share(t + 1, count)
        return _as_film(frames, track(sightings))

    def label(self, found: Segmentation, threads: Threads) -> Segmentation:
        sums = level_sums(found.labels, found.need_image("colouring").on(found.display.norm))
        return dataclasses.replace(found, region_sums=sums)

    def notices(self, tally: Tally, image: InputImage) -> Iterator[str]:
        kind, least = self.settings.objects, self.settings.min_size
        other = "dark" if kind == "bright" else "bright"
        remedy = f"try --objects {other}, a --mean-size, other --bands, or --regions auto"
        if not tally.labels:
            if least:
                yield f"has no {kind} objects of {least} pixels or more"
            elif any(spread.has_contrast for spread in image.statistics().spreads):
                yield f"has no {kind} objects, though it has contrast; {remedy}"
            else:
                yield "has no objects: it looks like an empty field"
        elif tally.doubtful > _TOO_DOUBTFUL * tally.pixels:
            yield (
                f"much of what is {kind} does not look like separate objects, so check the"
                f" overview; or {remedy}"
            )
        elif tally.labels == 1 and tally.pixels > DISH_SHARE * math.prod(image.shape):
            yield f"its one object may be a dish or the lit field; if so, {remedy}"

    def typical_side(self, found: Segmentation) -> float:
        """Objects lie apart, so their count does not tell it."""
        middle = float(np.median(found.plan.domains[0].scales))
        return min(found.whole.typical_side, _TYPICAL_SIDE * middle)

    def memory(self, shape: Shape, bands: int, pixels: int) -> float:
        reduced = {None: _PER_REDUCED_PIXEL, "z": _PER_REDUCED_VOXEL, "t": 0}[self.settings.along]
        return _PER_PIXEL + reduced / (self._reduction(shape) or 1) ** 2

    def margins(self, shape: Shape) -> np.ndarray:
        factor = self._reduction(shape) or 1
        if self.settings.along == "z":
            reduced = [_MARGIN_IN_A_VOLUME, _REACH_IN_A_VOLUME, _REACH_IN_A_VOLUME]
            steps = factor / min(self._depth, MAX_SPACING * factor), factor, factor
            return np.ceil(np.outer(reduced, steps)).astype(int)
        margin = min(_MARGIN * factor, max(_WIDEST_MARGIN, _NARROWEST_MARGIN * factor))
        reach, frames = min(_REACH * factor, margin // 2), MAX_GAP + 1
        margins = [(2 * frames, margin, margin), (frames, reach, reach), (frames, reach, reach)]
        return np.array(margins)[:, -len(shape) :]

    def step_costs(self, shape: Shape) -> dict[str, float]:
        return {"climb": 10, "merge": 0.5, "cut": 0.5}

    def _bandwidths(self, shape: Shape) -> list[float]:
        """Return the one list that objects have; none if it is left to msseg."""
        return in_pixels(parse_bandwidths(self.settings.bandwidths)[-1], shape)

    def _hinted_radius(self) -> float:
        size = self.settings.mean_size or 0
        if self.settings.along == "z":
            return math.cbrt(0.75 * size * self._depth / math.pi)
        return math.sqrt(size / math.pi)

    def _reduction(self, shape: Shape) -> int | None:
        """Return how far the image is reduced, if the settings tell."""
        if bandwidths := self._bandwidths(shape):
            return _reduction_under(bandwidths)
        return downsampling_for(self._hinted_radius()) if self.settings.mean_size else None

    def _find(self, image: InputImage, bandwidths: np.ndarray, threads: Threads) -> ModeMap:
        """Find the objects of a flat image or of a volume."""
        polarity, factor = str(self.settings.objects), _reduction_under(bandwidths.tolist())
        steps: Shape = factor, factor
        if self.settings.along == "z":
            steps = max(round(factor / self._depth), 1), *steps
            depth = min(self._depth * steps[0] / factor, MAX_SPACING)
            fields = predict_volume(
                volume_signal(image, polarity, factor, steps[0]), depth, threads
            )
            found = find_candidates(fields, bandwidths / factor, depth)
            del fields
        elif (polarity, factor) in self._seen:
            found = self._seen[polarity, factor]
        else:
            fields = predict(plane_signal(image, polarity, factor), threads)
            found = find_candidates(fields, bandwidths / factor)
        labels = upsample_labels(fill_holes(found), found.foreground_logit, steps, image.shape)
        if max(steps) > 1:
            labels = _largest_pieces(labels if image.mask is None else labels * image.mask)
        return self._as_modes(found, labels, steps, image.mask)

    def _as_modes(
        self, found: Candidates, labels: np.ndarray, steps: Shape, mask: np.ndarray | None
    ) -> ModeMap:
        """Give each object a row. The unlikely are unclear, and the unwanted are ground."""
        areas = np.bincount(labels.ravel(), minlength=len(found.scores))
        wanted = areas >= (self.settings.min_size or 1)
        if hint := self.settings.mean_size:
            slack = _OFF_THE_HINT**labels.ndim
            wanted &= (areas > hint / slack) & (areas < hint * slack)
        wanted[0] = False
        kept = wanted & (found.scores > MIN_SCORE)
        table = np.where(kept, UNCLEAR + kept.cumsum(), np.where(wanted, UNCLEAR, GROUND))
        rows = look_up(table.astype(np.int32), labels)
        blank = np.full((UNCLEAR + 1, labels.ndim), np.nan)
        modes = (found.modes[kept, ::-1] + 0.5) * steps[::-1] - 0.5
        modes = modes.clip(None, np.array(labels.shape[::-1]) - 1)
        bandwidths = steps[-1] * found.bandwidths[kept, None] / [1, 1, self._depth][: labels.ndim]
        return ModeMap(
            rows if mask is None else rows * mask,
            np.concatenate([blank, modes], dtype=np.float32),
            np.concatenate([blank, bandwidths], dtype=np.float32),
            np.empty((len(blank) + len(modes), 0), np.float32),
            np.arange(-UNCLEAR, len(modes) + 1, dtype=np.int32).clip(0),
            np.append(np.arange(UNCLEAR + 1) == UNCLEAR, 1 - found.scores[kept]),
        )


def _as_film(frames: Sequence[ModeMap], tracks: Iterator[np.ndarray]) -> ModeMap:
    """Keep a row for each object of each frame. Its cluster is its track."""
    first, count = UNCLEAR + 1, 0  # the rows before the objects' are shared
    rows, tables = np.empty((len(frames), *frames[0].rows.shape), np.int32), []
    for t, (frame, labels) in enumerate(zip(frames, tracks, strict=True)):
        assert frame.doubtful is not None
        rows[t], count = frame.rows + count * (frame.rows >= first), count + len(labels)
        modes, widths = (
            np.insert(table, 2, table[:, 0] * 0 + value, axis=1)  # NaN where there is no object
            for table, value in ((frame.modes, t), (frame.bandwidths, 1))
        )
        clusters = np.pad(labels, (first, 0)).astype(np.int32)
        own = modes, widths, frame.confidence, clusters, frame.doubtful
        tables.append([table[first if t else 0 :] for table in own])
    return ModeMap(rows, *map(np.concatenate, zip(*tables, strict=True)))


def _reduction_under(bandwidths: Sequence[float]) -> int:
    """Return how far to reduce an image whose objects these bandwidths suit."""
    ratio = np.median(bandwidths) / np.median(BANDWIDTHS)
    return max(factor for factor in DOWNSAMPLING_FACTORS if factor <= max(ratio, 1))


def _largest_pieces(labels: np.ndarray) -> np.ndarray:
    """Enlarging, or a mask, can cut a crumb off an object."""
    pieces = connected_pieces(labels)
    owners = np.append(np.int32(0), labels.flat[first_places(pieces)])
    largest_first = np.argsort(-np.bincount(pieces.ravel()), stable=True)
    table = np.zeros_like(owners)
    kept = largest_first[np.unique(owners[largest_first], return_index=True)[1]]
    table[kept] = owners[kept]
    return look_up(table, pieces)

"""`--objects`: a label for each object, on a background of 0."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.image.calibration import slice_depth
from msseg.image.colour_spaces import Pixels
from msseg.image.samples import InputImage
from msseg.image.windows import Shape, Window
from msseg.labels.maps import look_up
from msseg.labels.measures import radius_of
from msseg.labels.segmentation import BACKGROUND, UNCLEAR, ModeMap, Segmentation
from msseg.labels.tracking import Detections, track
from msseg.method.selection import Domain
from msseg.options.bandwidths import parse_bandwidths, position_names, spell
from msseg.options.norms import settle_norms, working_norm
from msseg.options.plan import Plan, growth_in_pixels, in_pixels
from msseg.options.settings import Settings
from msseg.options.tiling import Margins, Requirements, Tiling
from msseg.runtime.progress import Listener
from msseg.runtime.threads import Threads
from msseg.segmenters.base import Counts, Segmenter, TileMerger
from msseg.segmenters.objects.background import measure_background
from msseg.segmenters.objects.detection import (
    LIKELY,
    Candidates,
    at_full_size,
    find_candidates,
    opaque_pieces,
    split_clumps,
)
from msseg.segmenters.objects.inputs import Contrast, object_stretch, plane_signal, volume_signal
from msseg.segmenters.objects.network import MAX_SPACING, predict, predict_volume
from msseg.segmenters.objects.scale import (
    BANDWIDTHS,
    DISH_SHARE,
    DOWNSAMPLING_FACTORS,
    MAX_SPOT_RADIUS,
    SPOT_RADIUS,
    ScaleEstimate,
    ScaleSearch,
    Trial,
    combine_estimates,
    downsampling_for,
    highest_contrast_slices,
)
from msseg.segmenters.objects.spots import find_spots

_FIRST_OBJECT = UNCLEAR + 1  # its row of a mode map
_MAX_DOUBTFUL_SHARE = 0.35  # of the foreground; more gets a notice
_SCORE_DIGITS = 3
_HINT_TOLERANCE = 5  # an object this many times wider or narrower than --mean-size is left out
_MIN_BRIGHTNESS = 0.01  # of the signal's range

# Peak memory as measured.
_BYTES_PER_PIXEL = 40
_BYTES_PER_DOWNSAMPLED_PIXEL = {None: 100, "z": 40, "t": 0}  # by the axis of --along
_BYTES_PER_PIXEL_OF_CELLS = {None: 90, "z": 90, "t": 0}

# A tile's margins, in downsampled pixels. The margin holds an object's far end, and all that the
# network sees there.
_REACH = 64
_MARGIN = 256
_MIN_MARGIN = 96
_VOLUME_REACH = 24
_VOLUME_MARGIN = 48
_MAX_MARGIN = 2048  # in full-size pixels, unless the minimum is more


class _Findings(NamedTuple):
    """What all the tiles and frames of an image share, beyond its settings."""

    contrast: Contrast
    are_spots: bool


class Objects(Segmenter):
    """Labels each object that the network finds. In a time-lapse, a label is a track."""

    def __init__(self) -> None:
        # What `survey` found in the whole image, so that `find_modes` need not find it again.
        self._surveyed: dict[Trial, tuple[Candidates, np.ndarray]] = {}
        self._tried_all_polarities = False

    def requirements(
        self, settings: Settings, shape: Shape, bands: int, depth: float = 1.0
    ) -> Requirements:
        factor = _known_downsampling(settings, shape, depth) or 1
        per_pixel = _BYTES_PER_PIXEL + _BYTES_PER_DOWNSAMPLED_PIXEL[settings.along] / factor**2
        if settings.cells:
            per_pixel = max(per_pixel, _BYTES_PER_PIXEL_OF_CELLS[settings.along])
        return Requirements(
            shape,
            bands,
            can_tile=True,
            margins=_margins(settings.along, factor, depth),
            bytes_per_pixel=lambda pixels: per_pixel,
            mode_features=0,
            step_costs={"climb": 10, "merge": 0.5, "cut": 0.5}
            | ({"cells": 10} if settings.cells else {}),
        )

    def survey(self, image: InputImage, settings: Settings, threads: Threads) -> ScaleEstimate:
        """Estimate the objects' polarity and size, as far as the settings leave those open."""
        if settings.objects == "opaque" and image.mask is None:
            raise InputError("has no transparent or masked pixel, which --objects opaque needs")
        depth = slice_depth(image.pixel_size)
        factor = _known_downsampling(settings, image.shape, depth)
        hinted_radius = _hinted_radius(settings, depth)
        if (
            factor
            and settings.objects != "auto"
            and not SPOT_RADIUS < hinted_radius <= MAX_SPOT_RADIUS
        ):
            return ScaleEstimate(settings.objects, hinted_radius, score=1, weight=1)

        image = _stretched(image, settle_norms(settings, image, object_stretch))
        background = measure_background(image)
        planes = highest_contrast_slices(image) if settings.along else [image]
        searches = [
            ScaleSearch(each, background, factor, hinted_radius, threads) for each in planes
        ]
        estimate = combine_estimates([search.estimate(settings.objects) for search in searches])
        self._tried_all_polarities = settings.objects == "auto"
        if not settings.along and not _given_bandwidths(settings, image.shape):
            self._surveyed = searches[0].found
        return estimate._replace(radius=hinted_radius or estimate.radius)

    def plan(
        self, image: InputImage, settings: Settings, surveys: Sequence[ScaleEstimate] = ()
    ) -> Plan:
        # A length that cannot be used is refused before the work.
        growth_in_pixels(settings, image.pixel_size, image.georeference, image.shape)
        estimate = combine_estimates(surveys)
        automatic = [downsampling_for(estimate.radius) * float(each) for each in BANDWIDTHS]
        bandwidths = np.array(_given_bandwidths(settings, image.shape) or automatic)
        names = position_names(settings.along)
        settings = settle_norms(settings, image, object_stretch).replace(
            objects=estimate.polarity,
            bandwidths=spell(bandwidths.tolist()),
            domains="".join(names),
            color_space="rgb",
        )
        along = {"z": bandwidths / slice_depth(image.pixel_size), "t": np.ones_like(bandwidths)}
        scales = np.column_stack([along.get(name, bandwidths) for name in names])
        domain = Domain(list(range(len(names))), scales)
        is_distinct = estimate.polarity == "distinct"
        background = measure_background(_stretched(image, settings)) if is_distinct else None
        are_small = 0 < _hinted_radius(settings, slice_depth(image.pixel_size)) <= SPOT_RADIUS
        are_spots = (are_small or estimate.are_spots) and estimate.polarity != "opaque"
        findings = _Findings(Contrast(estimate.polarity, background), are_spots)
        return Plan(settings, names, [domain], Tiling.one_tile(image.shape), findings=findings)

    def find_modes(
        self, pixels: Pixels, plan: Plan, threads: Threads, listener: Listener
    ) -> ModeMap:
        image, settings = pixels.image, plan.settings
        if settings.along != "t":
            modemap = self._detect(image, plan, threads)
            listener.report_share(1, 1)
            return modemap
        frames = []
        for t in range(image.shape[0]):
            frames.append(self._detect(image.part(t), plan, threads))
            listener.report_share(t + 1, image.shape[0])
        return _join_frames(frames)

    def label(self, clusters: Segmentation, threads: Threads) -> Segmentation:
        labels, image = clusters.labels, clusters.need_image("tracking")
        tracker = self.tile_merger(image, clusters.plan)
        if tracker.finishes_on_graph:
            sums = tracker.node_sums(labels, image, Window.of(image.shape))
            labels = look_up(tracker.merge_nodes(sums, np.empty((0, 3), int)), labels)
        return clusters.with_regions(labels)

    def tile_merger(self, image: InputImage, plan: Plan) -> TileMerger:
        tracker = _Tracker(image.shape, plan.findings.contrast)
        return tracker if plan.settings.has_tracks else TileMerger()

    def notices(self, image: InputImage, settings: Settings, counts: Counts) -> Iterator[str]:
        polarity = settings.objects

        def remedy() -> str:
            # The other polarity is advised only if it does better, lest each advise the other.
            other = ""
            if not self._tried_all_polarities:
                automatic = settings.replace(objects="auto", bandwidths="auto")
                best = self.survey(image, automatic, Threads())
                if best.polarity != polarity and best.score > 0:
                    other = f"--objects {best.polarity}, "
            size = "another" if settings.mean_size else "a"
            return (
                f"try {other}{size} --mean-size or --sensitivity, other --bands, or --regions auto"
            )

        if not counts.labels:
            if settings.min_size:
                yield f"has no {polarity} objects of {settings.min_size} pixels or more"
            elif settings.sensitivity < 1 - LIKELY:
                yield f"has no {polarity} objects that score {1 - settings.sensitivity:g} or more"
            elif any(spread.has_contrast for spread in image.statistics().spreads):
                yield f"has no {polarity} objects, though it has contrast; {remedy()}"
            else:
                yield "has no objects: it looks like an empty field"
        elif 0 < _hinted_radius(settings, slice_depth(image.pixel_size)) <= MAX_SPOT_RADIUS:
            return  # the many faint peaks that spots leave out are noise, and no sign of a mistake
        elif counts.doubtful > _MAX_DOUBTFUL_SHARE * counts.pixels:
            yield (
                f"much of what is {polarity} does not look like separate objects, so check the"
                f" overview; or {remedy()}"
            )
        elif counts.labels == 1 and counts.pixels > DISH_SHARE * math.prod(image.shape):
            yield f"its one object may be a dish or the lit field; if so, {remedy()}"

    def _detect(self, image: InputImage, plan: Plan, threads: Threads) -> ModeMap:
        """Find the objects of a flat image or of a volume."""
        settings, bandwidths = plan.settings, plan.domains[0].scales[:, 0]
        contrast, are_spots = plan.findings
        if are_spots:
            depth = slice_depth(image.pixel_size)
            is_volume = settings.along == "z"
            signal = (
                volume_signal(image, contrast, 1, 1) if is_volume else plane_signal(image, contrast)
            )
            candidates = find_spots(signal, _hinted_radius(settings, depth), bandwidths, depth)
        else:
            candidates = self._run_network(image, contrast, bandwidths, threads)
        if contrast.polarity == "opaque":
            opaque = np.ones(image.shape, bool) if image.mask is None else image.mask
            candidates = split_clumps(opaque_pieces(opaque, bandwidths), candidates)
        return _as_mode_map(candidates, image, settings)

    def _run_network(
        self, image: InputImage, contrast: Contrast, bandwidths: np.ndarray, threads: Threads
    ) -> Candidates:
        """Return the candidates that the network finds, at full size."""
        factor = _downsampling_under(bandwidths.tolist())
        steps: Shape = factor, factor
        if surveyed := self._surveyed.get((contrast.polarity, factor)):
            return at_full_size(*surveyed, steps, image)
        spacing = 1.0
        if len(image.shape) == 3:
            depth = slice_depth(image.pixel_size)
            z_step = max(round(factor / depth), 1)
            steps = z_step, factor, factor
            spacing = min(depth * z_step / factor, MAX_SPACING)
            fields = predict_volume(
                volume_signal(image, contrast, factor, z_step), spacing, threads
            )
        else:
            fields = predict(plane_signal(image, contrast, factor), threads)
        candidates = find_candidates(fields, bandwidths / factor, spacing)
        logit = fields.foreground_logit
        del fields  # which is large
        return at_full_size(candidates, logit, steps, image)


@dataclass
class _Tracker(TileMerger):
    """Joins the objects of all the frames into tracks, at once, so that tiles change no link."""

    shape: Shape  # of the whole time-lapse
    contrast: Contrast
    finishes_on_graph = True

    def node_sums(self, nodes: np.ndarray, image: InputImage, tile: Window) -> np.ndarray:
        """Return the objects' areas, and their sums of t, x, y, signal and pixels at the edge."""
        sums = np.zeros((nodes.max() + 1, 6))
        for k, frame in enumerate(nodes):
            inside = np.nonzero(frame)
            y, x = inside + tile.corner[1:, None]
            signal = plane_signal(image.part(k), self.contrast).weighted[inside]
            at_edge = np.isin(y, [0, self.shape[1] - 1]) | np.isin(x, [0, self.shape[2] - 1])
            for column, values in enumerate([1, tile.corner[0] + k, x, y, signal, at_edge]):
                np.add.at(sums[:, column], frame[inside], np.asarray(values, float))
        return sums

    def merge_nodes(self, sums: np.ndarray, borders: np.ndarray) -> np.ndarray:
        areas = sums[1:, 0]
        t, x, y, signal, at_edge = sums[1:, 1:].T / areas
        brightness = np.log(signal.clip(_MIN_BRIGHTNESS))
        objects = Detections(t.astype(int), np.column_stack([x, y]), areas, at_edge > 0, brightness)
        return np.append(np.int32(0), track(objects.completed(self.shape[1:])))


def _stretched(image: InputImage, settings: Settings) -> InputImage:
    """Return the image on the norm that objects are found in, given settled norms."""
    return image.with_norm(working_norm(settings, len(image.bands)))


def _margins(along: str | None, factor: int, depth: float) -> Margins:
    """Return a tile's margins, for an image that is downsampled by this factor."""
    if along == "z":
        steps = np.array([factor / min(depth, MAX_SPACING * factor), factor, factor])
        margins = np.ceil(_VOLUME_MARGIN * steps).astype(int)
        reaches = np.ceil(_VOLUME_REACH * steps).astype(int)
        return Margins(margins, reaches, reaches)
    margin = min(_MARGIN * factor, max(_MAX_MARGIN, _MIN_MARGIN * factor))
    reach = min(_REACH * factor, margin // 2)
    margins, reaches = np.array([margin, margin]), np.array([reach, reach])
    if along == "t":  # each frame is segmented on its own
        margins, reaches = np.append(0, margins), np.append(0, reaches)
    return Margins(margins, reaches, reaches)


def _given_bandwidths(settings: Settings, shape: Shape) -> list[float]:
    """Return the one list of bandwidths that objects take; an empty one if it is left to msseg."""
    return in_pixels(parse_bandwidths(settings.bandwidths)[-1], shape)


def _hinted_radius(settings: Settings, depth: float) -> float:
    """Return the radius in pixels of a disc or a ball of the `--mean-size`; 0 without that."""
    size = settings.mean_size or 0
    return float(radius_of(size * depth, 3) if settings.along == "z" else radius_of(size, 2))


def _known_downsampling(settings: Settings, shape: Shape, depth: float) -> int | None:
    """Return the downsampling factor, if the settings alone decide it."""
    if bandwidths := _given_bandwidths(settings, shape):
        return _downsampling_under(bandwidths)
    return downsampling_for(_hinted_radius(settings, depth)) if settings.mean_size else None


def _downsampling_under(bandwidths: Sequence[float]) -> int:
    """Return the downsampling factor for an image whose objects these bandwidths suit."""
    ratio = np.median(bandwidths) / np.median(BANDWIDTHS)
    return max(factor for factor in DOWNSAMPLING_FACTORS if factor <= max(ratio, 1))


def _as_mode_map(candidates: Candidates, image: InputImage, settings: Settings) -> ModeMap:
    """Give each object a row. What is left out is unclear if it is unlikely, or else background."""
    labels = candidates.labels
    scores = candidates.scores.round(_SCORE_DIGITS)  # so that the table shows why each was kept
    areas = np.bincount(labels.ravel(), minlength=len(candidates.scores))
    wanted = areas >= (settings.min_size or 1)
    if settings.mean_size:
        tolerance = _HINT_TOLERANCE**labels.ndim
        wanted &= (areas > settings.mean_size / tolerance) & (
            areas < settings.mean_size * tolerance
        )
    wanted[0] = False
    kept = wanted & (scores >= round(1 - settings.sensitivity, 9)) & (scores > 0)
    left_out = np.where(wanted & (scores < LIKELY), UNCLEAR, BACKGROUND)
    rows = look_up(np.where(kept, UNCLEAR + kept.cumsum(), left_out).astype(np.int32), labels)

    modes = candidates.modes[kept, ::-1]  # x comes first
    voxel = [1, 1, slice_depth(image.pixel_size)][: labels.ndim]
    bandwidths = candidates.bandwidths[kept, None] / voxel
    no_object = np.full((_FIRST_OBJECT, labels.ndim), np.nan)
    return ModeMap(
        rows=rows if image.mask is None else rows * image.mask,
        modes=np.concatenate([no_object, modes], dtype=np.float32),
        bandwidths=np.concatenate([no_object, bandwidths], dtype=np.float32),
        confidence=np.empty((_FIRST_OBJECT + len(modes), 0), np.float32),
        clusters=np.arange(-UNCLEAR, len(modes) + 1, dtype=np.int32).clip(0),
        scores=np.pad(scores[kept], (_FIRST_OBJECT, 0)).astype(np.float32),
    )


def _join_frames(frames: Sequence[ModeMap]) -> ModeMap:
    """Return a time-lapse's mode map, with a row and a cluster for each object of each frame."""

    def with_time(table: np.ndarray, value: int) -> np.ndarray:
        return np.insert(table, 2, np.where(np.isnan(table[:, 0]), np.nan, value), axis=1)

    rows = np.empty((len(frames), *frames[0].rows.shape), np.int32)
    tables = []
    earlier_objects = 0
    for t, frame in enumerate(frames):
        assert frame.scores is not None
        rows[t] = frame.rows + earlier_objects * (frame.rows >= _FIRST_OBJECT)
        of_frame = (
            with_time(frame.modes, t),
            with_time(frame.bandwidths, 1),
            frame.confidence,
            np.where(frame.clusters, frame.clusters + earlier_objects, 0),
            frame.scores,
        )
        earlier_objects += len(frame.modes) - _FIRST_OBJECT
        first_row = _FIRST_OBJECT if t else 0  # all frames share the rows before the objects'
        tables.append([table[first_row:] for table in of_frame])
    return ModeMap(rows, *map(np.concatenate, zip(*tables, strict=True)))

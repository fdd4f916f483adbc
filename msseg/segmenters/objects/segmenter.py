"""`--objects`: a label for each object, on a background of 0."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from msseg.image.calibration import slice_depth
from msseg.image.colour_spaces import Pixels
from msseg.image.ground import pixel_sides
from msseg.image.samples import InputImage
from msseg.image.windows import Shape
from msseg.labels.maps import connected_pieces, first_pixels, look_up
from msseg.labels.segmentation import BACKGROUND, UNCLEAR, ModeMap, Segmentation
from msseg.method.selection import Domain
from msseg.options.bandwidths import parse_bandwidths, position_names, spell
from msseg.options.norms import settle_norms, working_norm
from msseg.options.plan import Plan, in_pixels
from msseg.options.settings import POLARITIES, Settings
from msseg.options.sizes import length_in_pixels
from msseg.options.tiling import Margins, Requirements, Tiling
from msseg.runtime.progress import Listener
from msseg.runtime.threads import Threads
from msseg.segmenters.base import Counts, Segmenter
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

_FIRST_OBJECT = UNCLEAR + 1  # its row of a mode map
_MAX_DOUBTFUL_SHARE = 0.35  # of the foreground; more gets a notice
_HINT_TOLERANCE = 5  # an object this many times wider or narrower than --mean-size is left out

# Peak memory as measured.
_BYTES_PER_PIXEL = 40
_BYTES_PER_DOWNSAMPLED_PIXEL = {None: 100, "z": 40, "t": 0}  # by the axis of --along

# A tile's margins, in downsampled pixels. The margin holds an object's far end, and all that the
# network sees there.
_REACH = 64
_MARGIN = 256
_MIN_MARGIN = 96
_VOLUME_REACH = 24
_VOLUME_MARGIN = 48
_MAX_MARGIN = 2048  # in full-size pixels, unless the minimum is more


class Objects(Segmenter):
    """Labels each object that the network finds. In a time-lapse, a label is a track."""

    def __init__(self) -> None:
        # What `survey` found in the whole image, so that `find_modes` need not find it again.
        self._surveyed: dict[Trial, Candidates] = {}

    def requirements(
        self, settings: Settings, shape: Shape, bands: int, depth: float = 1.0
    ) -> Requirements:
        factor = _known_downsampling(settings, shape, depth) or 1
        per_pixel = _BYTES_PER_PIXEL + _BYTES_PER_DOWNSAMPLED_PIXEL[settings.along] / factor**2
        return Requirements(
            shape,
            bands,
            can_tile=True,
            margins=_margins(settings.along, factor, depth),
            bytes_per_pixel=lambda pixels: per_pixel,
            mode_features=0,
            step_costs={"climb": 10, "merge": 0.5, "cut": 0.5},
        )

    def survey(self, image: InputImage, settings: Settings, threads: Threads) -> ScaleEstimate:
        """Estimate the objects' polarity and size, as far as the settings leave those open."""
        depth = slice_depth(image.pixel_size)
        factor = _known_downsampling(settings, image.shape, depth)
        hinted_radius = _hinted_radius(settings, depth)
        polarities = POLARITIES if settings.objects == "auto" else [settings.objects]
        if factor and len(polarities) == 1:
            return ScaleEstimate(polarities[0], hinted_radius, score=1, weight=1)

        stretched = settle_norms(settings, image, object_stretch)
        image = image.with_norm(working_norm(stretched, len(image.bands)))
        planes = highest_contrast_slices(image) if settings.along else [image]
        searches = [ScaleSearch(plane, threads) for plane in planes]
        estimate = combine_estimates([search.estimate(polarities, factor) for search in searches])
        if not settings.along and not _given_bandwidths(settings, image.shape):
            self._surveyed = searches[0].candidates
        return estimate._replace(radius=hinted_radius or estimate.radius)

    def plan(
        self, image: InputImage, settings: Settings, surveys: Sequence[ScaleEstimate] = ()
    ) -> Plan:
        if settings.grow:  # so that a length which cannot be used is refused before the work
            sides = pixel_sides(image.pixel_size, image.georeference, image.shape)
            length_in_pixels("grow", settings.grow, sides)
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
        return Plan(settings, names, [domain], Tiling.one_tile(image.shape))

    def find_modes(
        self, pixels: Pixels, plan: Plan, threads: Threads, listener: Listener
    ) -> ModeMap:
        image, settings = pixels.image, plan.settings
        if settings.along != "t":
            modemap = self._detect(image, plan, threads)
            listener.report_share(1, 1)
            return modemap
        frames, measures = [], []
        for t in range(image.shape[0]):
            frame = self._detect(image.part(t), plan, threads)
            brightness = plane_signal(image.part(t), settings.objects).weighted
            frames.append(frame)
            measures.append(measure_frame(look_up(frame.clusters, frame.rows), brightness))
            listener.report_share(t + 1, image.shape[0])
        return _join_frames(frames, track(measures))

    def label(self, clusters: Segmentation, threads: Threads) -> Segmentation:
        return clusters.with_regions(clusters.labels)

    def notices(self, image: InputImage, settings: Settings, counts: Counts) -> Iterator[str]:
        polarity = settings.objects

        def remedy() -> str:
            # The other polarity is advised only if it does better, lest each advise the other.
            best = self.survey(
                image, settings.replace(objects="auto", bandwidths="auto"), Threads()
            )
            is_better = best.polarity != polarity and best.score > 0
            other = f"--objects {best.polarity}, " if is_better else ""
            return f"try {other}a --mean-size, other --bands, or --regions auto"

        if not counts.labels:
            if settings.min_size:
                yield f"has no {polarity} objects of {settings.min_size} pixels or more"
            elif any(spread.has_contrast for spread in image.statistics().spreads):
                yield f"has no {polarity} objects, though it has contrast; {remedy()}"
            else:
                yield "has no objects: it looks like an empty field"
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
        polarity, factor = settings.objects, _downsampling_under(bandwidths.tolist())
        steps: Shape = factor, factor
        if settings.along == "z":
            depth = slice_depth(image.pixel_size)
            z_step = max(round(factor / depth), 1)
            steps = z_step, factor, factor
            spacing = min(depth * z_step / factor, MAX_SPACING)
            fields = predict_volume(
                volume_signal(image, polarity, factor, z_step), spacing, threads
            )
            candidates = find_candidates(fields, bandwidths / factor, spacing)
            del fields  # which is large
        elif (polarity, factor) in self._surveyed:
            candidates = self._surveyed[polarity, factor]
        else:
            fields = predict(plane_signal(image, polarity, factor), threads)
            candidates = find_candidates(fields, bandwidths / factor)
        filled = fill_holes(candidates)
        labels = upsample_labels(filled, candidates.foreground_logit, steps, image.shape)
        if max(steps) > 1:
            labels = _keep_largest_pieces(labels if image.mask is None else labels * image.mask)
        return _as_mode_map(candidates, labels, steps, image, settings)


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
    if along == "t":  # a track must be seen on both sides of its longest gap
        frames = MAX_GAP + 1
        margins, reaches = np.append(2 * frames, margins), np.append(frames, reaches)
    return Margins(margins, reaches, reaches)


def _given_bandwidths(settings: Settings, shape: Shape) -> list[float]:
    """Return the one list of bandwidths that objects take; an empty one if it is left to msseg."""
    return in_pixels(parse_bandwidths(settings.bandwidths)[-1], shape)


def _hinted_radius(settings: Settings, depth: float) -> float:
    """Return the radius in pixels of a disc or a ball of the `--mean-size`; 0 without that."""
    size = settings.mean_size or 0
    if settings.along == "z":
        return math.cbrt(0.75 * size * depth / math.pi)
    return math.sqrt(size / math.pi)


def _known_downsampling(settings: Settings, shape: Shape, depth: float) -> int | None:
    """Return the downsampling factor, if the settings alone decide it."""
    if bandwidths := _given_bandwidths(settings, shape):
        return _downsampling_under(bandwidths)
    return downsampling_for(_hinted_radius(settings, depth)) if settings.mean_size else None


def _downsampling_under(bandwidths: Sequence[float]) -> int:
    """Return the downsampling factor for an image whose objects these bandwidths suit."""
    ratio = np.median(bandwidths) / np.median(BANDWIDTHS)
    return max(factor for factor in DOWNSAMPLING_FACTORS if factor <= max(ratio, 1))


def _keep_largest_pieces(labels: np.ndarray) -> np.ndarray:
    """Keep only each object's largest piece. Upsampling, or a mask, can cut a fragment off."""
    pieces = connected_pieces(labels)
    label_of_piece = np.append(np.int32(0), labels.flat[first_pixels(pieces)])
    largest_first = np.argsort(-np.bincount(pieces.ravel()), stable=True)
    kept = largest_first[np.unique(label_of_piece[largest_first], return_index=True)[1]]
    table = np.zeros_like(label_of_piece)
    table[kept] = label_of_piece[kept]
    return look_up(table, pieces)


def _as_mode_map(
    candidates: Candidates, labels: np.ndarray, steps: Shape, image: InputImage, settings: Settings
) -> ModeMap:
    """Give each object a row. One of an unwanted size is background, an unlikely one unclear."""
    areas = np.bincount(labels.ravel(), minlength=len(candidates.scores))
    wanted = areas >= (settings.min_size or 1)
    if settings.mean_size:
        tolerance = _HINT_TOLERANCE**labels.ndim
        wanted &= (areas > settings.mean_size / tolerance) & (
            areas < settings.mean_size * tolerance
        )
    wanted[0] = False
    kept = wanted & (candidates.scores > MIN_SCORE)
    row_of_label = np.where(kept, UNCLEAR + kept.cumsum(), np.where(wanted, UNCLEAR, BACKGROUND))
    rows = look_up(row_of_label.astype(np.int32), labels)

    # From downsampled pixels to full-size ones, with x first.
    modes = (candidates.modes[kept, ::-1] + 0.5) * steps[::-1] - 0.5
    modes = modes.clip(None, np.array(labels.shape[::-1]) - 1)
    voxel = [1, 1, slice_depth(image.pixel_size)][: labels.ndim]
    bandwidths = steps[-1] * candidates.bandwidths[kept, None] / voxel
    no_object = np.full((_FIRST_OBJECT, labels.ndim), np.nan)
    return ModeMap(
        rows=rows if image.mask is None else rows * image.mask,
        modes=np.concatenate([no_object, modes], dtype=np.float32),
        bandwidths=np.concatenate([no_object, bandwidths], dtype=np.float32),
        confidence=np.empty((_FIRST_OBJECT + len(modes), 0), np.float32),
        clusters=np.arange(-UNCLEAR, len(modes) + 1, dtype=np.int32).clip(0),
        doubtful=np.append(np.arange(_FIRST_OBJECT) == UNCLEAR, 1 - candidates.scores[kept]),
    )


def _join_frames(frames: Sequence[ModeMap], tracks: Iterator[np.ndarray]) -> ModeMap:
    """Return a time-lapse's mode map, with a row for each object of each frame.

    `tracks` gives the track of each object, frame by frame. It becomes the row's cluster.
    """

    def with_time(table: np.ndarray, value: int) -> np.ndarray:
        return np.insert(table, 2, np.where(np.isnan(table[:, 0]), np.nan, value), axis=1)

    rows = np.empty((len(frames), *frames[0].rows.shape), np.int32)
    tables = []
    earlier_objects = 0
    for t, (frame, track_of_object) in enumerate(zip(frames, tracks, strict=True)):
        assert frame.doubtful is not None
        rows[t] = frame.rows + earlier_objects * (frame.rows >= _FIRST_OBJECT)
        earlier_objects += len(track_of_object)
        of_frame = (
            with_time(frame.modes, t),
            with_time(frame.bandwidths, 1),
            frame.confidence,
            np.pad(track_of_object, (_FIRST_OBJECT, 0)).astype(np.int32),
            frame.doubtful,
        )
        first_row = _FIRST_OBJECT if t else 0  # all frames share the rows before the objects'
        tables.append([table[first_row:] for table in of_frame])
    return ModeMap(rows, *map(np.concatenate, zip(*tables, strict=True)))

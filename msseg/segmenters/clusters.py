"""The report's method on an image: its clusters, or with `--min-size` their connected pieces.

Regions and segments start from these clusters, so their segmenters derive from this one.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from msseg.image.colour_spaces import COMPONENTS, Pixels
from msseg.image.monochrome import is_monochrome
from msseg.image.ranges import NOISE_LEVELS
from msseg.image.samples import InputImage
from msseg.image.sampling import Sample, choose_stride, source_samples, subsample, upsample
from msseg.image.statistics import extremes_of
from msseg.image.windows import Shape, Window
from msseg.labels.maps import absorb, absorb_small, first_pixels, level_sums, look_up, relabel
from msseg.labels.segmentation import ModeMap, Segmentation, Trace
from msseg.limits import WIDEST_TILED_BANDWIDTH
from msseg.method.engine import Bandwidths, Partition
from msseg.method.fast.cells import cell_keys
from msseg.method.given import grouped
from msseg.method.selection import Curves, Domain
from msseg.method.solver import Problem, Solution, count_trials, measure_confidence, solve
from msseg.options.plan import AutoBandwidths, Plan, make_plan, position_bandwidths, wants_pca
from msseg.options.settings import Settings
from msseg.options.tiling import Margins, Requirements, check_available
from msseg.runtime.indexing import factorize, number_pairs
from msseg.runtime.progress import Listener
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import Arrays
from msseg.segmenters.base import Counts, Segmenter, TileMerger

_ROUNDING_VARIANCE = 1 / 12  # of whole pixels and levels; keeps a flat cluster's Gaussian finite
_TOLERATED_NOISE = 12  # the deviation, in levels, that the report's bandwidths take without speckle
_SPECK_CONTRAST = 10  # times the span of the usual values
_BYTES_PER_REGION_PIXEL = 24  # at the peak, as measured
_BYTES_PER_SELECTING_POINT = 230  # more, for its witnesses and the partitions at all the scales
_BYTES_PER_KEPT_LABEL = 14  # for each point in each partition, where those are kept and saved

# When a sample of the pixels is segmented, and the others vote for its modes:
_SAME_MODE = 0.25  # in bandwidths; nearer modes of one cluster pool their votes
_VOTE_COLOUR_WIDTH = 0.5  # of a typical colour bandwidth

# A tile's margins, in its widest position bandwidths.
_REACH = 2
_MARGIN = 5  # a climb does not feel an edge that is three bandwidths away
_FAR_MARGIN = 16  # climbs go far on flat areas, so this is taken where it is cheap
# The same in pixels. A stack takes half.
_MIN_REACH = 4
_MIN_MARGIN = 16
_MAX_FAR_MARGIN = 64
_MIN_OVERLAP = 32
_OVERLAP = 4.5  # in sides of a region

# Tiles merge up to these sizes in pixels. Larger ones would need a wider overlap.
MAX_TILE_SIZE = 1000
_MAX_TILE_MIN_SIZE = 243  # the minimum size in a tile, where merging goes on after the tiles


class Clusters(Segmenter):
    """Labels each pixel with its mean shift cluster."""

    remedy_for_one_region = "smaller --bandwidths"

    def auto_bandwidths(self, settings: Settings) -> AutoBandwidths:
        """Return the bandwidths that `auto` stands for. Here they are the report's own."""
        return AutoBandwidths((10, 30), (10, 30), 9, _colour_factor, time=(2, 6))

    def xy_bandwidths(self, settings: Settings, shape: Shape) -> list[float]:
        """Return the candidates in x and y together, ascending."""
        x, y, *_ = position_bandwidths(settings, self.auto_bandwidths(settings), shape)
        return sorted(x + y)

    def requirements(
        self, settings: Settings, shape: Shape, bands: int, depth: float = 1.0
    ) -> Requirements:
        xy = self.xy_bandwidths(settings, shape)
        used_bands = len(settings.bands) if settings.bands else bands
        channels = min(used_bands, COMPONENTS) if wants_pca(settings, used_bands) else used_bands
        per_point = self.bytes_per_point(xy, len(shape), len(shape) + channels)
        per_pixel = 0
        if settings.regions or settings.mean_size or settings.min_size:
            per_pixel = _BYTES_PER_REGION_PIXEL

        def bytes_per_pixel(pixels: int) -> float:
            return per_pixel + per_point / choose_stride(pixels, xy[0], settings.accuracy) ** 2

        can_tile = xy[-1] <= WIDEST_TILED_BANDWIDTH and settings.accuracy != "exact"
        return Requirements(
            shape,
            bands,
            can_tile,
            self._margins(settings, shape),
            bytes_per_pixel,
            mode_features=len(shape) + used_bands,
            step_costs={"climb": 60 if len(set(xy)) > 1 else 8, "merge": 1, "cut": 0.5},
        )

    def bytes_per_point(self, xy_bandwidths: list[float], axes: int, features: int) -> int:
        """Return the peak memory for each point that mean shift runs on, as measured."""
        selects = len(set(xy_bandwidths)) > 1
        return 100 + 24 * features + _BYTES_PER_SELECTING_POINT * selects

    def plan(self, image: InputImage, settings: Settings, surveys: Sequence[Any] = ()) -> Plan:
        return make_plan(settings, self.auto_bandwidths(settings), image)

    def find_modes(
        self, pixels: Pixels, plan: Plan, threads: Threads, listener: Listener
    ) -> ModeMap:
        # Under wide bandwidths a sample of the pixels will do. All tiles take the same stride.
        grid = plan.tiling.grid
        xy = self.xy_bandwidths(plan.settings, grid.shape)
        sample = subsample(
            pixels, choose_stride(math.prod(grid.cell), xy[0], plan.settings.accuracy)
        )

        problem, method = _as_problem(sample, plan), plan.settings.method
        keeps_trials = listener.trace is not None
        if keeps_trials:
            per_point = self.bytes_per_point(xy, plan.axes, len(problem.features))
            needed = len(problem.points) * (
                per_point + count_trials(problem) * _BYTES_PER_KEPT_LABEL
            )
            check_available(
                needed, grid.shape, "partitions are kept without tiles, so crop the image"
            )
        solution = solve(problem, method, threads, listener, keeps_trials)
        choice, partition, trials = solution
        leads = []
        if plan.measures_confidence:
            leads = measure_confidence(problem, choice, method, threads)

        modemap = _map_modes(choice.bandwidths, leads, sample, pixels, threads, partition)
        if listener.trace and trials:
            listener.trace(_trace(solution, plan, modemap, sample, pixels, threads))
        return modemap

    def label(self, clusters: Segmentation, threads: Threads) -> Segmentation:
        min_size = clusters.plan.settings.min_size
        if not min_size:
            return clusters
        image = clusters.need_image("merging")
        return clusters.with_regions(absorb_small(clusters.labels, image, min_size))

    def tile_merger(self, image: InputImage, plan: Plan) -> TileMerger:
        return MinSizeMerger(plan.settings) if plan.settings.min_size else TileMerger()

    def notices(self, image: InputImage, settings: Settings, counts: Counts) -> Iterator[str]:
        if counts.undersized:
            which = "a region" if counts.undersized == 1 else f"{counts.undersized} regions"
            yield f"keeps {which} under {settings.min_size} pixels, with no neighbour to join"
        else:
            yield from self.notices_of_count(image, settings, counts)

    def notices_of_count(
        self, image: InputImage, settings: Settings, counts: Counts
    ) -> Iterator[str]:
        """Say why the number of labels is not what the user is likely to expect."""
        if counts.labels != 1:
            return
        spreads = image.statistics().spreads
        if any(spread.has_contrast for spread in spreads):
            remedy = self.remedy_for_one_region
            if settings.min_size:
                remedy += ", or a smaller --min-size"
            yield f"ends as one region, though it has contrast; try {remedy}"
        elif _has_specks(image):
            yield (
                "ends as one region: its contrast lies in specks or lines too thin to count;"
                " to keep them, give small --bandwidths without --regions"
            )
        elif any(spread.noise for spread in spreads):
            yield (
                "ends as one region, and looks like mere noise; if its file holds more, try"
                " another --frame or other --bands"
            )

    def _margins(self, settings: Settings, shape: Shape) -> Margins:
        x, y, *stack_axis = position_bandwidths(settings, self.auto_bandwidths(settings), shape)
        widest = np.array([*map(max, stack_axis), max(x + y), max(x + y)])
        # Every pixel of margin costs a stack more, and its climbs and segments are shorter.
        share = 1 if len(shape) == 2 else 0.5
        far = np.clip(_FAR_MARGIN * widest, _MIN_MARGIN, _MAX_FAR_MARGIN) * share
        climb = np.maximum(_MARGIN * widest, far)
        climb = 2 * np.ceil(climb / 2)  # even, since the narrow engine takes rows in pairs
        reach = np.ceil(_REACH * widest).clip(_MIN_REACH * share)
        overlap = reach
        if size := settings.mean_size or settings.min_size:
            side = min(size, MAX_TILE_SIZE) ** (1 / len(shape))
            overlap = np.full(len(shape), math.ceil(max(_OVERLAP * side, _MIN_OVERLAP) * share))
        return Margins(climb.astype(int), reach.astype(int), overlap.astype(int))


class MinSizeMerger(TileMerger):
    """Merges the small pieces of a tiled image's clusters into their neighbours."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.finishes_on_graph = (settings.mean_size or settings.min_size) > MAX_TILE_SIZE
        self.min_size = settings.min_size
        if self.min_size and self.finishes_on_graph:
            self.min_size = min(self.min_size, _MAX_TILE_MIN_SIZE)

    def merge(
        self, clusters: np.ndarray, image: InputImage, window: Window, tile: Window, pixels: int
    ) -> Arrays:
        return {"labels": absorb_small(clusters, image.part(window), self.min_size or 1)}

    def node_sums(self, nodes: np.ndarray, image: InputImage, tile: Window) -> np.ndarray:
        return level_sums(nodes, image)

    def merge_nodes(self, sums: np.ndarray, borders: np.ndarray) -> np.ndarray:
        return absorb(sums, borders[:, :2].copy(), self.settings.min_size)


def _as_problem(sample: Sample, plan: Plan) -> Problem:
    """State the sampled pixels as points for the method.

    Principal components take the places of the first bands, whose bandwidths all the bands share.
    """
    count = plan.axes + sample.levels.shape[-1]
    domains = []
    for features, scales in plan.domains:
        if kept := [column for column, feature in enumerate(features) if feature < count]:
            domains.append(Domain([features[column] for column in kept], scales[:, kept]))
    floor = np.full(count, _ROUNDING_VARIANCE)
    problem = Problem(sample.points(), plan.features[:count], domains, floor, sample.steps)
    if plan.given is None:
        return problem
    return problem._replace(given=grouped(plan.given[sample.taken][sample.used][:, :count]))


def _map_modes(
    bandwidths: Bandwidths,
    leads: list[np.ndarray],
    sample: Sample,
    pixels: Pixels,
    threads: Threads,
    partition: Partition,
) -> ModeMap:
    """Lay a partition of the sampled pixels out over all the pixels."""
    typical = _typical(bandwidths)
    modes = partition.modes.astype(np.float32)
    mode_of_point = partition.mode_of_point
    if sample.stride > 1:
        near_modes = factorize(cell_keys(modes, _SAME_MODE * typical, partition.cluster_of_mode))[0]
        mode_of_point = near_modes[mode_of_point]

    # The points that share both a mode and their bandwidths share a row of the tables.
    rows, first_points = number_pairs(mode_of_point, bandwidths.groups)
    colour_width = _VOTE_COLOUR_WIDTH * typical[sample.used.ndim :]
    row_of_pixel = upsample(sample.to_grid(rows + 1), sample, pixels, colour_width, threads)

    confidence = np.full((1 + len(first_points), len(leads)), np.nan, np.float32)
    for domain, lead in enumerate(leads):
        mean = np.bincount(rows, lead) / np.bincount(rows)
        variance = np.bincount(rows, lead**2) / np.bincount(rows) - mean**2
        confidence[1:, domain] = (mean - np.sqrt(variance.clip(0))).clip(0).round(2)

    mode_of_row = partition.mode_of_point[first_points]
    row_bandwidths = bandwidths.table[bandwidths.groups[first_points]]
    masked = np.full((1, len(typical)), np.nan)
    return ModeMap(
        row_of_pixel,
        np.concatenate([masked, modes[mode_of_row]], dtype=np.float32),
        np.concatenate([masked, row_bandwidths], dtype=np.float32),
        confidence,
        np.concatenate([[0], partition.cluster_of_mode[mode_of_row] + 1], dtype=np.int32),
    )


def _typical(bandwidths: Bandwidths) -> np.ndarray:
    return np.sort(bandwidths.table, axis=0)[len(bandwidths.table) // 2]


def _trace(
    solution: Solution,
    plan: Plan,
    modemap: ModeMap,
    sample: Sample,
    pixels: Pixels,
    threads: Threads,
) -> Trace:
    """Give each pixel the partitions and divergences of a point that has its bandwidths."""
    bandwidths = solution.choice.bandwidths
    table = np.concatenate([modemap.bandwidths[1:], bandwidths.table], dtype=np.float32)
    group_of_row, new_groups = np.split(grouped(table).groups + 1, [len(modemap.bandwidths) - 1])
    group_of_pixel = look_up(np.insert(group_of_row, 0, 0), modemap.rows)
    colour_width = _VOTE_COLOUR_WIDTH * _typical(bandwidths)[sample.used.ndim :]
    sources = source_samples(
        new_groups[bandwidths.groups], group_of_pixel, sample, pixels, colour_width, threads
    )
    point_of_pixel = relabel(sources, np.arange(len(bandwidths.groups) + 1))
    points = sources.ravel()[first_pixels(point_of_pixel)] - 1

    def index_of(row_of_point: np.ndarray) -> np.ndarray:
        return np.insert(row_of_point[points] + 1, 0, 0)

    def with_masked_row(rows: np.ndarray) -> np.ndarray:
        return np.insert(rows.astype(np.float32), 0, np.nan, axis=0)

    domains = plan.selected_domains()
    keys = [(name, 1 + b) for name, domain in domains.items() for b in range(len(domain.scales))]
    partitions = {}
    for key, trial in zip(keys, solution.trials, strict=True):
        modes = with_masked_row(trial.modes)
        clusters = np.insert(trial.cluster_of_mode + 1, 0, 0)
        unknown = np.full_like(modes, np.nan)
        partitions[key] = ModeMap(
            index_of(trial.mode_of_point), modes, unknown, modes[:, :0], clusters
        )
    divergences = {
        name: Curves(with_masked_row(curves.divergences), index_of(curves.curve_of_point))
        for name, curves in zip(domains, solution.choice.curves(), strict=True)
    }
    return Trace(point_of_pixel, partitions, divergences)


def _colour_factor(image: InputImage, color_space: str, factors: np.ndarray) -> float:
    """Allow for noise, and for a grey image in three bands, where each step counts thrice."""
    is_tripled = color_space != "lab" and is_monochrome(image)
    return _noise_factor(image) * (math.sqrt(3) if is_tripled else 1)


def _noise_factor(image: InputImage) -> float:
    """Return how much to narrow the colour bandwidths of a noisy image.

    Its stretch was widened to suit merging, and the report's clusters need less of that.
    """
    if not image.norm.soft:
        return 1
    lows, highs = np.array([spread.usual for spread in image.statistics().spreads]).T / 2
    bands_share_range = len(set(image.norm.ranges)) == 1
    spans = highs.max() - lows.min() if bands_share_range else highs - lows
    with np.errstate(over="ignore"):
        filled = float(np.max(spans / image.norm.widths()))
    return min(max(filled, NOISE_LEVELS / _TOLERATED_NOISE), 1) if filled else 1


def _has_specks(image: InputImage) -> bool:
    """Tell whether some values lie far beyond all that noise explains."""
    statistics = image.statistics()
    usual = [end for spread in statistics.spreads for end in spread.usual]
    is_bytes = statistics.dtype == np.uint8  # whose extremes are taken to be 0 and 255
    low, high = extremes_of(statistics.patches) if is_bytes else statistics.extremes
    # Halves, since the difference of two floats can overflow.
    return high / 2 - low / 2 > _SPECK_CONTRAST * (max(usual) / 2 - min(usual) / 2)

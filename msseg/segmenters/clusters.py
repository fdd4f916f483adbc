"""The report's clusters; with `--min-size`, their connected pieces of at least that size."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from msseg.image.colour_spaces import COMPONENTS, Pixels
from msseg.image.ranges import NOISE_LEVELS
from msseg.image.samples import InputImage
from msseg.image.sampling import Sample, choose_stride, pick, upsample
from msseg.image.statistics import extremes_of
from msseg.image.windows import Shape, Window
from msseg.labels.hierarchy import island_areas, mean_size_for
from msseg.labels.maps import absorb, absorb_small, level_sums, pool_rows, relabel
from msseg.labels.segmentation import ModeMap, Segmentation
from msseg.limits import WIDEST_TILED_BANDWIDTH
from msseg.method.engine import Bandwidths, Partition
from msseg.method.fast.cells import cell_keys
from msseg.method.selection import Domain
from msseg.method.solver import Problem, measure_confidence, solve
from msseg.options.bandwidths import position_names
from msseg.options.plan import Automatic, Plan, is_reduced, make_plan, position_bandwidths
from msseg.options.settings import Settings
from msseg.pipeline.notices import Tally
from msseg.pipeline.run import Run
from msseg.runtime.indexing import number, number_pairs
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import Arrays
from msseg.segmenters.base import Grouping, grouping_for

_NOISE_BORNE = 12  # levels of deviation that the report's bandwidths take without speckle
_SPECKS = 10  # times the span of the usual values
_PER_CONNECTED_PIXEL = 24  # peak bytes, as measured
# In largest position bandwidths. A climb does not feel an edge that is three of them away.
_REACH, _MARGIN = 2, 5
_LEAST_REACH, _LEAST_MARGIN = 4, 16  # pixels; half of that will do for a stack
# On flat ground a climb goes far, so the margin is this many bandwidths while that is cheap.
_FAR_MARGIN, _CHEAP_MARGIN = 16, 64  # and pixels
_OVERLAP, _LEAST_OVERLAP = 4.5, 32  # in sides of a region, and in pixels
# Tiles merge to these sizes and minimum sizes at most; larger ones would need a wider overlap.
_LARGEST_SIZE, _LARGEST_MINIMUM = 1000, 243


class Clusters(Grouping):
    makes_choices = False
    remedy = "smaller --bandwidths"  # for an image that ends as one region

    def __init__(self, settings: Settings, size: float | None = None) -> None:
        """`size` is that which merging aims at."""
        super().__init__(settings)
        size, least = size or settings.min_size or 0, settings.min_size
        self.is_connected = self.has_means = self.has_shapes = size > 0
        self.tile_size, self.finishes_on_graph = min(size, _LARGEST_SIZE), size > _LARGEST_SIZE
        if least and self.finishes_on_graph:
            least = min(least, _LARGEST_MINIMUM)
        self.tile_min_size = least

    def automatic(self) -> Automatic:
        return Automatic((10, 30), (10, 30), 9, _for_noise, time=(2, 6))

    def positions(self, shape: Shape) -> list[float]:
        """Return the bandwidths in x and y, ascending."""
        x, y, *_ = position_bandwidths(self.settings, self.automatic(), shape)
        return sorted(x + y)

    def plan(self, image: InputImage) -> Plan:
        return make_plan(self.settings, self.automatic(), image)

    def find_modes(self, run: Run, threads: Threads) -> ModeMap:
        grid = run.layout.grid
        stride = self._stride(grid.shape, math.prod(grid.cell))
        return find_modes(run, pick(run.pixels, stride), threads)

    def label(self, found: Segmentation, threads: Threads) -> Segmentation:
        if not self.settings.min_size:
            return found
        image = found.need_image("merging")
        labels = absorb_small(found.labels, image, self.settings.min_size)
        sums = level_sums(labels, image.on(found.display.norm))
        return dataclasses.replace(found, labels=labels, region_sums=sums)

    def notices(self, tally: Tally, image: InputImage) -> Iterator[str]:
        if small := tally.small:
            which = "a region" if small == 1 else f"{small} regions"
            yield f"keeps {which} under {self.settings.min_size} pixels, with no neighbour to join"
        else:
            yield from self.notices_of_count(tally, image)

    def notices_of_count(self, tally: Tally, image: InputImage) -> Iterator[str]:
        if tally.labels != 1:
            return
        spreads = image.statistics().spreads
        if any(spread.has_contrast for spread in spreads):
            also = ", or a smaller --min-size" if self.settings.min_size else ""
            yield f"ends as one region, though it has contrast; try {self.remedy}{also}"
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

    def with_hierarchy(self, found: Segmentation, threads: Threads) -> Segmentation:
        as_regions = grouping_for(self.settings.replace(regions="auto"))
        return as_regions.with_hierarchy(found, threads)

    def cut(self, found: Segmentation, regions: int | str) -> Segmentation:
        tree, notices = found.hierarchy, found.notices
        assert tree is not None
        owners, islands = tree.owners(regions), island_areas(tree.sums[:, 0], tree.pairs)
        count = int(owners.max())
        if isinstance(regions, int) and count != regions:
            cause = "the mask keeps them apart"
            if regions > islands.sum():
                cause = "there are fewer pixels than that"
            elif count < regions:
                size = mean_size_for(islands, regions)
                cause = f"there are no more; for that many, use --mean-size {size}"
            notices += (f"gives {count} region{'s' * (count != 1)}, not {regions}: {cause}",)
        return dataclasses.replace(
            found,
            plan=found.plan._replace(settings=self.settings_of_cut(regions, count, islands)),
            labels=relabel(tree.leaves, owners),
            region_sums=pool_rows(tree.sums, owners),
            notices=notices,
        )

    def settings_of_cut(self, asked: int | str, count: int, islands: np.ndarray) -> Settings:
        return self.settings.replace(regions=asked)

    def memory(self, shape: Shape, bands: int, pixels: int) -> float:
        used = len(self.settings.bands or range(bands))
        features = len(shape) + (min(used, COMPONENTS) if is_reduced(self.settings, used) else used)
        of_points = self.point_memory(shape, features) / self._stride(shape, pixels) ** 2
        return _PER_CONNECTED_PIXEL * self.is_connected + of_points

    def point_memory(self, shape: Shape, features: int) -> int:
        return 100 + 24 * features

    def mode_features(self, bands: int) -> int:
        axes = len(position_names(self.settings.along))
        return (axes + len(self.settings.bands or range(bands))) * self.keeps_tiled_modes

    def can_tile(self, shape: Shape) -> bool:
        narrow = self.positions(shape)[-1] <= WIDEST_TILED_BANDWIDTH
        return narrow and self.settings.accuracy != "exact"

    def margins(self, shape: Shape) -> np.ndarray:
        others = position_bandwidths(self.settings, self.automatic(), shape)[2:]
        widest = np.array([*map(max, others), *[self.positions(shape)[-1]] * 2])
        # Every pixel of margin costs a stack more, and its climbs and segments are shorter.
        share = 1 / (len(shape) - 1)
        far = np.minimum(_FAR_MARGIN * widest, _CHEAP_MARGIN).clip(_LEAST_MARGIN) * share
        needed = np.maximum(_MARGIN * widest, far)
        margin = 2 * np.ceil(needed / 2)  # even, since the narrow engine takes rows in pairs
        reach = np.ceil(_REACH * widest).clip(_LEAST_REACH * share)
        side = self.tile_size ** (1 / len(shape))
        overlap = np.full(len(shape), math.ceil(max(_OVERLAP * side, _LEAST_OVERLAP) * share))
        return np.array([margin, reach, overlap if self.tile_size else reach], int)

    def step_costs(self, shape: Shape) -> dict[str, float]:
        return {"climb": 60 if len(set(self.positions(shape))) > 1 else 8, "merge": 1, "cut": 0.5}

    def merge_tile(self, run: Run, index: int, window: Window, clusters: np.ndarray) -> Arrays:
        if self.tile_min_size:
            clusters = absorb_small(clusters, run.image.part(window), self.tile_min_size)
        return {"labels": clusters}

    def node_sums(self, nodes: np.ndarray, image: InputImage) -> np.ndarray:
        return level_sums(nodes, image)

    def merge_nodes(self, sums: np.ndarray, borders: np.ndarray) -> np.ndarray:
        return absorb(sums, borders[:, :2].copy(), self.settings.min_size or 1)

    def _stride(self, shape: Shape, pixels: int) -> int:
        return choose_stride(pixels, self.positions(shape)[0], self.settings.accuracy)


def _for_noise(image: InputImage, color_space: str, factors: np.ndarray) -> float:
    """A noisy image's stretch is widened for merging. The report's clusters need less of that."""
    if not image.norm.soft:
        return 1
    lows, highs = np.array([spread.usual for spread in image.statistics().spreads]).T / 2
    spans = highs.max() - lows.min() if len(set(image.norm.ranges)) == 1 else highs - lows
    with np.errstate(over="ignore"):
        filled = float(np.max(spans / image.norm.widths()))
    return min(max(filled, NOISE_LEVELS / _NOISE_BORNE), 1) if filled else 1


def _has_specks(image: InputImage) -> bool:
    """Tell whether some values lie far beyond all that noise explains."""
    seen = image.statistics()
    ends = [end for spread in seen.spreads for end in spread.usual]
    low, high = extremes_of(seen.patches) if seen.dtype == np.uint8 else seen.extremes
    return high / 2 - low / 2 > _SPECKS * (max(ends) / 2 - min(ends) / 2)


# Run the report's method on an image's pixels, and lay its modes out over them.

_ROUNDING_VARIANCE = 1 / 12  # of whole pixels and levels; keeps a flat cluster's Gaussian finite
_SAME_MODE = 0.25  # bandwidths; nearer modes of one cluster pool their votes for a pixel
_COLOUR_VOTE = 0.5  # of a typical colour bandwidth


def find_modes(run: Run, sample: Sample, threads: Threads) -> ModeMap:
    problem, settings = _problem(run.plan, sample), run.plan.settings.method
    choice, partition, trials = solve(
        problem, settings, threads, run.listener, bool(run.keep_trial)
    )
    leads = measure_confidence(problem, choice, settings, threads) if run.with_confidence else []
    mapped = functools.partial(_map_modes, choice.bandwidths, leads, sample, run.pixels, threads)
    for (domain, scale), trial in trials.items():
        assert run.keep_trial
        run.keep_trial(domain, scale, mapped(trial))
    return mapped(partition)


def _problem(plan: Plan, sample: Sample) -> Problem:
    """Components take the places of the first bands, whose bandwidths all the bands share."""
    count = plan.axes + sample.levels.shape[-1]
    domains = []
    for features, scales in plan.domains:
        if kept := [place for place, k in enumerate(features) if k < count]:
            domains.append(Domain([features[place] for place in kept], scales[:, kept]))
    floor = np.full(count, _ROUNDING_VARIANCE)
    return Problem(sample.points(), plan.features[:count], domains, floor, sample.steps)


def _map_modes(
    bandwidths: Bandwidths,
    leads: list[np.ndarray],
    sample: Sample,
    pixels: Pixels,
    threads: Threads,
    partition: Partition,
) -> ModeMap:
    """Lay a partition of a sample's points out over the whole image."""
    typical = np.sort(bandwidths.table, axis=0)[len(bandwidths.table) // 2]
    modes = partition.modes.astype(np.float32)
    kinds = partition.ends
    if sample.stride > 1:
        kinds = number(cell_keys(modes, _SAME_MODE * typical, partition.clusters))[0][kinds]
    rows, firsts = number_pairs(kinds, bandwidths.groups)
    colour_width = _COLOUR_VOTE * typical[sample.used.ndim :]
    index = upsample(sample.laid_out(rows + 1), sample, pixels, colour_width, threads)
    ends, masked = partition.ends[firsts], np.full((1, len(typical)), np.nan)
    confidence = np.full((1 + len(firsts), len(leads)), np.nan, np.float32)
    for domain, lead in enumerate(leads):
        mean, square = (np.bincount(rows, each) / np.bincount(rows) for each in (lead, lead**2))
        confidence[1:, domain] = (mean - np.sqrt((square - mean**2).clip(0))).clip(0).round(2)
    return ModeMap(
        index,
        np.concatenate([masked, modes[ends]], dtype=np.float32),
        np.concatenate([masked, bandwidths.table[bandwidths.groups[firsts]]], dtype=np.float32),
        confidence,
        np.concatenate([[0], partition.clusters[ends] + 1], dtype=np.int32),
    )

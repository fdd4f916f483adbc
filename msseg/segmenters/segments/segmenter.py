"""`--mean-size`: a very fine partition, merged until its segments have that mean area."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from msseg.errors import counted
from msseg.image.colour_spaces import Pixels, grain
from msseg.image.samples import InputImage
from msseg.image.sampling import subsample
from msseg.image.windows import Shape, Window
from msseg.labels.hierarchy import Hierarchy, apply_merges, count_segments, island_areas
from msseg.labels.maps import connected_pieces, contacts, first_pixels, look_up, relabel
from msseg.labels.segmentation import ModeMap, Segmentation
from msseg.method.solver import smallest_bandwidths
from msseg.options.norms import viewing_norm
from msseg.options.plan import AutoBandwidths, Plan, adjacent_pairs
from msseg.options.settings import Settings
from msseg.options.tiling import Requirements
from msseg.runtime.progress import Listener
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import Arrays
from msseg.segmenters.base import Counts, TileMerger
from msseg.segmenters.clusters import MAX_TILE_SIZE, Clusters, MinSizeMerger
from msseg.segmenters.segments import narrow
from msseg.segmenters.segments.merging import Merges, merge_segments
from msseg.segmenters.segments.narrow import MAX_BANDWIDTHS
from msseg.segmenters.segments.spectra import AREA, measure_noise, measure_spectra, sum_spectra

_POSITION_BANDWIDTH = 1.2  # pixels
_COLOUR_BANDWIDTH = 0.85  # in the image's grain: the typical distance between adjacent pixels
_MIN_GRAIN = 1.0  # levels
_SMALL_SEGMENT = 50  # pixels; a smaller mean size needs narrower colour bandwidths
_ENOUGH_CLUSTERS = 0.95  # of the segments wanted; with fewer, merging starts from single pixels
_COUNT_TOLERANCE = 0.1  # of the segments wanted; a count further off gets a notice


class Segments(Clusters):
    """Merges the connected pieces of the clusters, the most alike first."""

    def auto_bandwidths(self, settings: Settings) -> AutoBandwidths:
        """Return fixed bandwidths that follow the grain, unless `--domains` asks for selection."""

        def grain_factor(image: InputImage, color_space: str, factors: np.ndarray) -> float:
            unit = max(grain(adjacent_pairs(image, color_space, factors)), _MIN_GRAIN)
            return unit * min(settings.mean_size / _SMALL_SEGMENT, 1) ** 0.5

        if settings.domains:
            return AutoBandwidths((1.5, 3.5), (0.4, 1.0), 5, grain_factor, follows_size=False)
        position = _POSITION_BANDWIDTH, _POSITION_BANDWIDTH
        colour = _COLOUR_BANDWIDTH, _COLOUR_BANDWIDTH
        return AutoBandwidths(position, colour, 1, grain_factor, follows_size=False)

    def requirements(
        self, settings: Settings, shape: Shape, bands: int, depth: float = 1.0
    ) -> Requirements:
        of_clusters = super().requirements(settings, shape, bands)
        step_costs = of_clusters.step_costs | {"merge": 7}
        return of_clusters._replace(mode_features=0, step_costs=step_costs)

    def bytes_per_point(self, xy_bandwidths: list[float], axes: int, features: int) -> int:
        if xy_bandwidths[0] <= MAX_BANDWIDTHS[0]:  # the narrow engine's
            return 30 * axes + 10 * features
        return super().bytes_per_point(xy_bandwidths, axes, features)

    def plan(self, image: InputImage, settings: Settings, surveys: Sequence[Any] = ()) -> Plan:
        plan = super().plan(image, settings)
        # Under heavy noise, chains of near modes would run across the borders between fields.
        finer = _from_single_pixels(plan)
        if finer and measure_noise(image.with_norm(viewing_norm(finer, image))).is_heavy:
            return super().plan(image, finer)
        return plan

    def find_modes(
        self, pixels: Pixels, plan: Plan, threads: Threads, listener: Listener
    ) -> ModeMap:
        if not _is_narrow(plan):
            return super().find_modes(pixels, plan, threads, listener)
        bandwidths = smallest_bandwidths(plan.domains)[: plan.axes + pixels.channels]
        sample = subsample(pixels, 1)
        rows, modes, clusters = narrow.partition_pixels(
            sample.levels, sample.used, bandwidths, threads
        )
        table = np.tile(bandwidths.astype(np.float32), (len(modes), 1))
        modes[0] = table[0] = np.nan
        listener.report_share(1, 1)
        return ModeMap(rows, modes, table, modes[:, :0], clusters)

    def finer_settings(self, pixels: Pixels, plan: Plan, counts: Counts) -> Settings | None:
        wanted = count_segments(counts.pixels, plan.settings.mean_size)
        return _from_single_pixels(plan) if counts.labels < _ENOUGH_CLUSTERS * wanted else None

    def label(self, clusters: Segmentation, threads: Threads) -> Segmentation:
        return merge_to_size(clusters, clusters.plan.settings.mean_size, threads)

    def tile_merger(self, image: InputImage, plan: Plan) -> TileMerger:
        return SegmentMerger(plan.settings, image)

    def notices_of_count(
        self, image: InputImage, settings: Settings, counts: Counts
    ) -> Iterator[str]:
        """Say so, and why, if the number of segments is far from the one asked for."""
        wanted = count_segments(counts.pixels, settings.mean_size)
        if abs(counts.labels - wanted) <= _COUNT_TOLERANCE * wanted:
            return
        if counts.labels > wanted:
            cause = "each island that the mask cuts off is one more"
        elif settings.min_size:
            cause = "no more differ; try a smaller --min-size"
        elif settings.bandwidths.split()[0] == _single_pixels(settings):
            cause = "no more differ"
        else:
            cause = "no more differ; try smaller --bandwidths"
        yield f"gives {counted(counts.labels, 'segment')}, not {wanted}: {cause}"


class SegmentMerger(MinSizeMerger):
    """Merges pieces by their spectra, on scales that are measured once for the whole image."""

    def __init__(self, settings: Settings, image: InputImage) -> None:
        super().__init__(settings)
        self._norm = viewing_norm(settings, image)
        self._spectra = measure_spectra(image.with_norm(self._norm))

    def order_merges(
        self, pieces: np.ndarray, image: InputImage, min_size: int | None, threads: Threads
    ) -> tuple[np.ndarray, Merges]:
        """Return the areas of connected pieces, numbered in reading order, and all their merges."""
        neighbours = threads.start(lambda: pieces.ravel()[contacts(pieces)])
        sums = self.node_sums(pieces, image, Window.of(pieces.shape))
        return sums[:, AREA].copy(), merge_segments(sums, neighbours(), min_size or 1)

    def merge(
        self, clusters: np.ndarray, image: InputImage, window: Window, tile: Window, pixels: int
    ) -> Arrays:
        pieces = connected_pieces(clusters)
        areas, merges = self.order_merges(pieces, image.part(window), self.min_size, Threads())
        absorbed = merges.pairs[:, 1]

        # A segment is counted by the tile in which its first piece starts.
        starts = np.unravel_index(first_pixels(pieces), window.shape)
        is_own = np.append(False, tile.relative_to(window).holds(starts))
        levels, lost = np.unique(merges.levels[is_own[absorbed]], return_counts=True)

        # An island under the mean size is one segment all the same.
        size = min(self.settings.mean_size, MAX_TILE_SIZE)
        island_of_piece = apply_merges(len(areas), merges.pairs)
        names_an_island = is_own.copy()
        names_an_island[absorbed] = False
        shares = np.bincount(island_of_piece, areas)[island_of_piece[names_an_island]] / size
        wanted = pixels / size + (1 - shares).clip(0).sum()
        return {
            "labels": pieces,
            "pairs": merges.pairs,
            "levels": merges.levels,
            "surplus": np.array(is_own.sum() - wanted),  # the segments that the tile has to lose
            "losses": np.array([levels, lost]),  # and how many it loses at each level
        }

    def stopping_level(self, merged_tiles: Iterable[Arrays]) -> int:
        """Return the level that leaves as many segments as are wanted, in all tiles together."""
        surplus = 0.0
        losses = np.zeros(1)
        for tile in merged_tiles:
            surplus += float(tile["surplus"])
            levels, lost = tile["losses"]
            losses = np.pad(losses, (0, max(levels.max(initial=0) + 1 - len(losses), 0)))
            losses[levels] += lost
        return int(np.abs(losses.cumsum() - surplus).argmin())

    def cut(self, merged_tile: Arrays, level: int) -> np.ndarray:
        pieces = merged_tile["labels"]
        made = np.searchsorted(merged_tile["levels"], level, "right")
        return look_up(apply_merges(pieces.max() + 1, merged_tile["pairs"][:made]), pieces)

    def node_sums(self, nodes: np.ndarray, image: InputImage, tile: Window) -> np.ndarray:
        return sum_spectra(nodes, image.with_norm(self._norm), self._spectra)

    def merge_nodes(self, sums: np.ndarray, borders: np.ndarray) -> np.ndarray:
        areas = sums[:, AREA]
        min_size = self.settings.min_size or 1
        merges = merge_segments(sums, borders[:, :2].copy(), min_size, borders[:, 2])
        made = _merges_needed(areas, merges, self.settings.mean_size)
        return apply_merges(len(areas), merges.pairs[:made])


def merge_to_size(result: Segmentation, mean_size: float, threads: Threads) -> Segmentation:
    """Merge the pieces of a result's labels up to a mean size. Later merges are its hierarchy."""
    settings, image = result.plan.settings, result.need_image("merging")
    pieces = connected_pieces(result.labels)
    merger = SegmentMerger(settings, image)
    areas, merges = merger.order_merges(pieces, image, settings.min_size, threads)
    made = _merges_needed(areas, merges, mean_size)
    segment_of_piece = apply_merges(len(areas), merges.pairs[:made])
    segments = result.with_regions(relabel(pieces, segment_of_piece))

    assert segments.region_sums is not None
    later_pairs = segment_of_piece[merges.pairs[made:]]
    later_costs = merges.limits[made:]
    heights = np.log(later_costs / later_costs[:1])
    hierarchy = Hierarchy(segments.labels, segments.region_sums, later_pairs, heights)
    return dataclasses.replace(segments, hierarchy=hierarchy)


def _single_pixels(settings: Settings) -> str:
    """Return bandwidths under which each pixel is a cluster of its own."""
    return f"xy{settings.along or ''}=0.2"


def _from_single_pixels(plan: Plan) -> Settings | None:
    """Return settings under which merging starts from them; None if the user chose bandwidths."""
    settings = plan.settings
    if not _is_narrow(plan) or set(smallest_bandwidths(plan.domains)[:2]) != {_POSITION_BANDWIDTH}:
        return None
    return settings.replace(bandwidths=f"{settings.bandwidths} {_single_pixels(settings)}")


def _is_narrow(plan: Plan) -> bool:
    """Tell whether the plan has fixed bandwidths that the narrow engine can take."""
    settings = plan.settings
    if settings.kernel != "gaussian" or settings.accuracy != "standard" or plan.selected():
        return False
    return all(smallest_bandwidths(plan.domains)[: plan.axes] <= MAX_BANDWIDTHS[: plan.axes])


def _merges_needed(areas: np.ndarray, merges: Merges, mean_size: float) -> int:
    """Return how many of the merges give this mean size. Those that cost nothing are all made."""
    wanted = count_segments(island_areas(areas, merges.pairs), mean_size)
    return max(len(areas) - 1 - wanted, int(np.count_nonzero(merges.limits == 0)))

"""`--mean-size`: a very fine partition, merged until its segments have that mean area."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from msseg.errors import OptionError
from msseg.image.colour_spaces import grain
from msseg.image.samples import InputImage
from msseg.image.sampling import pick
from msseg.image.windows import Shape, Window
from msseg.labels.hierarchy import Hierarchy, count_segments, island_areas, mean_size_for, merged
from msseg.labels.maps import connected_pieces, contacts, first_places, level_sums, look_up, relabel
from msseg.labels.segmentation import ModeMap, Segmentation
from msseg.method.solver import smallest_bandwidths
from msseg.options.norms import viewing_norm
from msseg.options.plan import Automatic, adjacent_pairs
from msseg.options.settings import Settings
from msseg.pipeline.notices import Tally
from msseg.pipeline.run import Run
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import Arrays
from msseg.segmenters.clusters import Clusters
from msseg.segmenters.segments import narrow
from msseg.segmenters.segments.merging import Merges, merge_segments
from msseg.segmenters.segments.narrow import MAX_BANDWIDTHS
from msseg.segmenters.segments.spectra import AREA, measure_spectra, sum_spectra

_POSITION_BANDWIDTH = 1.2
_SMALL_SEGMENT = 50  # pixels; a smaller mean size needs a finer partition
_LEAST_GRAIN = 1.0  # levels
_ENOUGH, _COUNT_SLACK = 0.95, 0.1  # shares of the segments wanted


class Segments(Clusters):
    makes_choices = True
    keeps_tiled_modes = False

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, settings.mean_size)
        self._each_pixel_alone = f"xy{settings.along or ''}=0.2"

    def automatic(self) -> Automatic:
        """Colour bandwidths follow the image's grain. Giving domains turns selection on."""
        if self.settings.domains:
            return Automatic((1.5, 3.5), (0.4, 1.0), 5, self._in_grains, follows_size=False)
        position = _POSITION_BANDWIDTH, _POSITION_BANDWIDTH
        return Automatic(position, (0.85, 0.85), 1, self._in_grains, follows_size=False)

    def find_modes(self, run: Run, threads: Threads) -> ModeMap:
        if (widths := _narrow_widths(run)) is None:
            return super().find_modes(run, threads)
        sample = pick(run.pixels, 1)
        rows, modes, clusters = narrow.partition_pixels(sample.levels, sample.used, widths, threads)
        bandwidths = np.tile(widths.astype(np.float32), (len(modes), 1))
        modes[0] = bandwidths[0] = np.nan
        run.listener.report_share(1, 1)
        return ModeMap(rows, modes, bandwidths, modes[:, :0], clusters)

    def finer(self, run: Run, tally: Tally) -> Settings | None:
        settings, widths = self.settings, _narrow_widths(run)
        if widths is None or set(widths[:2]) != {_POSITION_BANDWIDTH}:
            return None
        if tally.labels >= _ENOUGH * count_segments(tally.pixels, settings.mean_size):
            return None
        return settings.replace(bandwidths=f"{settings.bandwidths} {self._each_pixel_alone}")

    def label(self, found: Segmentation, threads: Threads) -> Segmentation:
        return self._merged_to(self.settings.mean_size, found, threads)

    def notices_of_count(self, tally: Tally, image: InputImage) -> Iterator[str]:
        wanted = count_segments(tally.pixels, self.settings.mean_size)
        if abs(tally.labels - wanted) > _COUNT_SLACK * wanted:
            cause = "each island that the mask cuts off is one more"
            if tally.labels < wanted:
                cause = "no more differ"
                if self.settings.min_size:
                    cause += "; try a smaller --min-size"
                elif not self.settings.bandwidths.startswith(self._each_pixel_alone):
                    cause += "; try smaller --bandwidths"
            yield f"gives {tally.labels} segment{'s' * (tally.labels != 1)}, not {wanted}: {cause}"

    def with_hierarchy(self, found: Segmentation, threads: Threads) -> Segmentation:
        """Only a result of several tiles lacks one. Its segments become the leaves."""
        return self._merged_to(1, found, threads)

    def settings_of_cut(self, asked: int | str, count: int, islands: np.ndarray) -> Settings:
        if isinstance(asked, str):
            raise OptionError("segments have no automatic cut; give a number of them")
        size = max(mean_size_for(islands, count), self.settings.min_size or 1)
        return self.settings.replace(mean_size=size)

    def point_memory(self, shape: Shape, features: int) -> int:
        is_narrow = self.positions(shape)[0] <= MAX_BANDWIDTHS[0]
        return (
            30 * len(shape) + 10 * features if is_narrow else super().point_memory(shape, features)
        )

    def step_costs(self, shape: Shape) -> dict[str, float]:
        return super().step_costs(shape) | {"merge": 7}

    def measure(self, image: InputImage) -> None:
        """Merging compares spectra, which are measured once for all."""
        self._norm = viewing_norm(self.settings, image)
        self._spectra = measure_spectra(image.on(self._norm))

    def merge_tile(self, run: Run, index: int, window: Window, clusters: np.ndarray) -> Arrays:
        pieces, tile = connected_pieces(clusters), run.layout.grid.window(index)
        areas, merges = self._merges(pieces, run.image.part(window), self.tile_min_size, Threads())
        # A segment is counted by the tile that holds the piece which names it.
        starts = np.unravel_index(first_places(pieces), window.shape)
        own = np.append(False, tile.within(window).holds(starts))
        levels, drops = np.unique(merges.levels[own[merges.pairs[:, 1]]], return_counts=True)
        islands, lasting = merged(len(areas), merges.pairs), own.copy()
        lasting[merges.pairs[:, 1]] = False
        shares = np.bincount(islands, areas)[islands[lasting]] / self.tile_size
        wanted = run.climbed(index)["counts"][2] / self.tile_size + (1 - shares).clip(0).sum()
        counts = {"surplus": np.array(own.sum() - wanted), "drops": np.array([levels, drops])}
        return {"labels": pieces, "pairs": merges.pairs, "levels": merges.levels} | counts

    def stopping_level(self, run: Run) -> int:
        """Return the level of merges that leaves as many segments as are wanted, in all tiles."""
        surplus, drops = 0.0, np.zeros(1)
        for index in range(len(run.layout.grid)):
            if tile := run.store.get("merge", index):
                surplus += float(tile["surplus"])
                levels, counts = tile["drops"]
                drops = np.pad(drops, (0, max(levels.max(initial=0) + 1 - len(drops), 0)))
                drops[levels] += counts
        return int(np.abs(drops.cumsum() - surplus).argmin())

    def cut_tile(self, tile: Arrays, level: int) -> np.ndarray:
        made = np.searchsorted(tile["levels"], level, "right")
        return look_up(merged(tile["labels"].max() + 1, tile["pairs"][:made]), tile["labels"])

    def node_sums(self, nodes: np.ndarray, image: InputImage) -> np.ndarray:
        return sum_spectra(nodes, image.on(self._norm), self._spectra)

    def merge_nodes(self, sums: np.ndarray, borders: np.ndarray) -> np.ndarray:
        areas, least = sums[:, AREA], self.settings.min_size or 1
        merges = merge_segments(sums, borders[:, :2].copy(), least, borders[:, 2])
        return merged(len(areas), merges.pairs[: _needed(areas, merges, self.settings.mean_size)])

    def _merged_to(self, size: float, found: Segmentation, threads: Threads) -> Segmentation:
        image, pieces = found.need_image("merging"), connected_pieces(found.labels)
        self.measure(image)
        areas, merges = self._merges(pieces, image, self.settings.min_size, threads)
        made = _needed(areas, merges, size)
        owners, later = merged(len(areas), merges.pairs[:made]), merges.limits[made:]
        leaves = relabel(pieces, owners)
        sums = level_sums(leaves, image.on(found.display.norm))
        tree = Hierarchy(leaves, sums, owners[merges.pairs[made:]], np.log(later / later[:1]))
        return dataclasses.replace(found, labels=leaves, region_sums=sums, hierarchy=tree)

    def _merges(
        self, pieces: np.ndarray, image: InputImage, min_size: int | None, threads: Threads
    ) -> tuple[np.ndarray, Merges]:
        """Return the areas of connected pieces, numbered in reading order, and all their merges."""
        sides = threads.start(lambda: pieces.ravel()[contacts(pieces)])
        sums = self.node_sums(pieces, image)
        return sums[:, AREA].copy(), merge_segments(sums, sides(), min_size or 1)

    def _in_grains(self, image: InputImage, color_space: str, factors: np.ndarray) -> float:
        unit = max(grain(adjacent_pairs(image, color_space, factors)), _LEAST_GRAIN)
        return unit * min(self.settings.mean_size / _SMALL_SEGMENT, 1) ** 0.5


def _narrow_widths(run: Run) -> np.ndarray | None:
    """Return the one set of bandwidths, if it suits the narrow engine."""
    settings, _, domains = run.plan
    if (settings.kernel, settings.accuracy) != ("gaussian", "standard") or run.plan.selected():
        return None
    widths = smallest_bandwidths(domains)[: run.plan.axes + run.pixels.channels]
    return widths if (widths[: run.plan.axes] <= MAX_BANDWIDTHS[: run.plan.axes]).all() else None


def _needed(areas: np.ndarray, merges: Merges, mean_size: float) -> int:
    """Return how many of the merges give this mean size."""
    wanted = count_segments(island_areas(areas, merges.pairs), mean_size)
    return max(len(areas) - 1 - wanted, int(np.count_nonzero(merges.limits == 0)))

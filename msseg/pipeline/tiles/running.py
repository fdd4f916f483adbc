"""Take all the tiles through the steps, and give their result a tile at a time."""

import dataclasses
import functools
from typing import Any

import numpy as np

from msseg.labels.maps import look_up
from msseg.picture.windows import Mosaic, Window
from msseg.pipeline.notices import Tally
from msseg.pipeline.parts import assemble
from msseg.pipeline.run import Run
from msseg.pipeline.segmentation import Segmentation, Whole, metadata_of
from msseg.pipeline.tiles.climbing import climb_tile
from msseg.pipeline.tiles.coarsening import coarsen
from msseg.pipeline.tiles.composing import compose_modes
from msseg.pipeline.tiles.merging import cut_tile, merge_tile
from msseg.pipeline.tiles.numbering import Numbering
from msseg.pipeline.tiles.stitching import stitch
from msseg.runtime.scheduler import Scheduler


@dataclasses.dataclass(frozen=True)
class Tiled:
    """A result whose pixels are in a store."""

    run: Run
    whole: Whole
    busiest: int  # the tile where most labels start
    notices: tuple[str, ...] = ()
    provenance: dict[str, Any] = dataclasses.field(default_factory=dict)
    seconds: float = 0.0

    def tile(self, index: int) -> Segmentation:
        """Return a tile of the result, without its picture."""
        run, window = self.run, self.run.layout.grid.window(index)
        numbered, nodes = run.store.get("number", index), self._nodes(index)
        numbers, firsts, ranks = np.unique(numbered["numbers"], True, True)
        return Segmentation(
            run.plan,
            compose_modes(run, window),
            np.zeros(window.shape, np.int32)
            if nodes is None
            else look_up(ranks.astype("i4"), nodes),
            run.display,
            metadata_of(run.picture),
            region_sums=numbered["sums"][firsts] if run.grouping.has_means else None,
            provenance=self.provenance,
            seconds=self.seconds,
            notices=self.notices,
            numbers=numbers,
            part_of=self.whole,
        )

    def window(self, window: Window) -> Segmentation:
        grid = self.run.layout.grid
        return assemble(window, ((grid.window(n), self.tile(n)) for n in grid.touching(window)))

    def labels(self, window: Window) -> np.ndarray:
        grid = self.run.layout.grid
        labels = Mosaic(grid, np.dtype(np.int64), self._nodes)[window]
        for index in grid.touching(window):
            part = labels[window.meet(grid.window(index)).within(window)]
            part[:] = self.run.store.get("number", index)["numbers"][part]
        return labels

    def _nodes(self, index: int) -> np.ndarray | None:
        return self.run.store.array("cut", "nodes", index)


def climb_tiles(run: Run, scheduler: Scheduler) -> Tally:
    count = len(run.layout.grid)
    scheduler.run(run.climb_step, functools.partial(climb_tile, run.light()), count)
    counts = [each["counts"] for each in map(run.climbed, range(count)) if each]
    _, clusters, used, doubtful = np.sum(counts, axis=0).tolist()
    return Tally(clusters, used, 0, doubtful)


def join_tiles(run: Run, scheduler: Scheduler, tally: Tally) -> tuple[Tiled, Tally]:
    light, count = run.light(), len(run.layout.grid)
    scheduler.run("merge", functools.partial(merge_tile, light), count)
    level = run.grouping.stopping_level(run)
    scheduler.run("cut", functools.partial(cut_tile, light, level), count)

    numbering, starting, small = Numbering(run, stitch(run)), [], 0
    tiles = coarsen(run, numbering) if run.grouping.finishes_on_graph else numbering
    for index, (numbers, sums, leads) in enumerate(tiles):
        run.store.put("number", index, {"numbers": numbers, "sums": sums})
        starting.append(int(leads.sum()))
        small += int(np.count_nonzero(sums[leads, :1] < (run.plan.settings.min_size or 0)))
    whole = Whole(run.layout.grid.shape, sum(starting), run.picture.mask is not None)
    tally = tally._replace(labels=whole.labels, small=small)
    return Tiled(run, whole, int(np.argmax(starting))), tally

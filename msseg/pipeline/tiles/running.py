"""Take a picture through the steps, and give its result a tile at a time."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.limits import affordable
from msseg.method.solving import Listener
from msseg.options.plan import position_bandwidths
from msseg.options.settings import Settings
from msseg.picture.samples import Picture
from msseg.picture.windows import Mosaic, Window
from msseg.pipeline.doubts import Tally, doubts_of_result
from msseg.pipeline.memory import tile_memory
from msseg.pipeline.parts import assemble
from msseg.pipeline.recipe import settle
from msseg.pipeline.segmentation import Segmentation, Whole, facts_of
from msseg.pipeline.tiles.climbing import climb_tile
from msseg.pipeline.tiles.coarsening import coarsen, is_unfinished
from msseg.pipeline.tiles.composing import compose_modes
from msseg.pipeline.tiles.grouping import cut_tile, group_tile, stopping_level
from msseg.pipeline.tiles.job import Job, make_job
from msseg.pipeline.tiles.numbering import Numbering
from msseg.pipeline.tiles.stitching import stitch
from msseg.regions.labels import look_up
from msseg.runtime.shelf import Shelf
from msseg.runtime.threads import Threads
from msseg.runtime.workshop import Workshop, on_threads


class Tiled(NamedTuple):
    """A result whose pixels are on a shelf."""

    job: Job
    whole: Whole
    notices: tuple[str, ...]
    busiest: int  # the tile where most labels start

    def tile(self, index: int) -> Segmentation:
        """Return a tile of the result, without its picture."""
        job, window = self.job, self.job.layout.grid.window(index)
        numbered, nodes = job.shelf.get("number", index), self._nodes(index)
        numbers, firsts, ranks = np.unique(numbered["numbers"], True, True)
        return Segmentation(
            job.recipe.plan,
            compose_modes(job, window),
            np.zeros(window.shape, np.int32)
            if nodes is None
            else look_up(ranks.astype("i4"), nodes),
            job.recipe.display,
            facts_of(job.picture),
            region_sums=numbered["sums"][firsts] if job.is_connected else None,
            notices=self.notices,
            numbers=numbers,
            part_of=self.whole,
        )

    def window(self, window: Window) -> Segmentation:
        grid = self.job.layout.grid
        return assemble(window, ((grid.window(n), self.tile(n)) for n in grid.touching(window)))

    def labels(self, window: Window) -> np.ndarray:
        grid = self.job.layout.grid
        labels = Mosaic(grid, np.dtype(np.int64), self._nodes)[window]
        for index in grid.touching(window):
            part = labels[window.meet(grid.window(index)).within(window)]
            part[:] = self.job.shelf.get("number", index)["numbers"][part]
        return labels

    def _nodes(self, index: int) -> np.ndarray | None:
        return self.job.shelf.array("cut", "nodes", index)


def step_costs(settings: Settings, shape: Sequence[int]) -> dict[str, float]:
    """Return about how long each step takes, for the time left."""
    if settings.objects:
        return {"climb": 10, "group": 0.5, "cut": 0.5}
    ends = position_bandwidths(settings, shape[0], shape[1])
    climb = 60 if ends[0] < ends[-1] else 5 if settings.mean_size else 8
    return {"climb": climb, "group": 5 if settings.mean_size else 1, "cut": 0.5}


def segment_tiles(picture: Picture, settings: Settings, workshop: Workshop) -> Tiled:
    job = make_job(settle(picture, settings), workshop.shelf)
    count = len(job.layout.grid)
    workshop.run(job.climb_step, functools.partial(climb_tile, job), count)
    climbed = (job.climbed(index) for index in range(count))
    _, clusters, used, doubtful = np.sum(
        [each["counts"] for each in climbed if each], axis=0
    ).tolist()
    if finer := job.recipe.finer(clusters, used):
        job = make_job(settle(picture, finer), workshop.shelf)._replace(climb_step="climb.finer")
        workshop.run(job.climb_step, functools.partial(climb_tile, job), count)
    workshop.run("group", functools.partial(group_tile, job), count)
    workshop.run("cut", functools.partial(cut_tile, job, stopping_level(job)), count)

    numbering, starting, small = Numbering(job, stitch(job)), [], 0
    tiles = coarsen(job, numbering) if is_unfinished(job) else numbering
    for index, (numbers, sums, leads) in enumerate(tiles):
        workshop.shelf.put("number", index, {"numbers": numbers, "sums": sums})
        starting.append(int(leads.sum()))
        small += int(np.count_nonzero(sums[leads, :1] < (settings.min_size or 0)))
    tally = Tally(sum(starting), used, small, doubtful)
    notices = (*job.recipe.notices, *doubts_of_result(job.recipe.plan.settings, tally, picture))
    whole = Whole(job.layout.grid.shape, tally.labels, picture.mask is not None)
    return Tiled(job, whole, notices, int(np.argmax(starting)))


def segment_tiles_in_memory(
    picture: Picture, settings: Settings, threads: Threads, listener: Listener
) -> Segmentation:
    shape = picture.layers.samples.shape
    with on_threads(affordable(threads.jobs, tile_memory(settings, *shape))) as crew:
        workshop = Workshop(Shelf(), crew, step_costs(settings, shape), listener.report_share)
        tiled = segment_tiles(picture, settings, workshop)
    found = tiled.window(Window.of(shape))
    return dataclasses.replace(found, picture=picture.on(tiled.job.picture.scale))

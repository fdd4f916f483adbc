"""picture → recipe → modes and clusters → regions.

A large picture takes the same steps tile by tile, and `tiles` joins what they give. A picture of
one tile has nothing to join.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from msseg.errors import InputError
from msseg.method.solving import Listener
from msseg.options.scales import range_scale
from msseg.options.settings import Settings
from msseg.picture.samples import Picture
from msseg.pipeline.doubts import doubts_of_result, tally_of
from msseg.pipeline.grouping import grouped
from msseg.pipeline.memory import stride_for
from msseg.pipeline.modemap import ModeMap, in_range_units
from msseg.pipeline.recipe import find_modes, settle
from msseg.pipeline.segmentation import Segmentation, facts_of
from msseg.pipeline.tiles.layout import is_tiled
from msseg.regions.labels import look_up, relabel
from msseg.runtime.threads import Threads


def segment_picture(
    picture: Picture,
    settings: Settings,
    threads: Threads,
    listener: Listener,
    keep_trial: Callable[[str, int, Segmentation], None] | None = None,
) -> Segmentation:
    """Segment; `keep_trial` gets each of the selection's partitions, with its domain and scale."""
    if keep_trial is None and is_tiled(settings, *picture.layers.samples.shape):
        from msseg.pipeline.tiles.running import segment_tiles_in_memory

        return segment_tiles_in_memory(picture, settings, threads, listener)
    plan, pixels, display, notices = recipe = settle(picture, settings)
    picture = pixels.picture

    def clustered(modemap: ModeMap) -> Segmentation:
        modemap = in_range_units(modemap, pixels, range_scale(plan.settings, len(picture.bands)))
        labels = relabel(modemap.rows, modemap.clusters)
        return Segmentation(
            plan, modemap, labels, display, facts_of(picture), picture, notices=notices
        )

    def keep(domain: str, scale: int, trial: ModeMap) -> None:
        assert keep_trial
        keep_trial(domain, scale, clustered(trial))

    stride = stride_for(settings, *picture.samples.shape[:2])
    found = clustered(find_modes(recipe, stride, threads, listener, keep if keep_trial else None))
    if settings.mean_size and (finer := recipe.finer(*tally_of(found)[:2])):
        return segment_picture(picture, finer, threads, listener)
    found = grouped(found, picture, threads)
    doubts = doubts_of_result(found.plan.settings, tally_of(found), picture)
    return dataclasses.replace(found, notices=(*found.notices, *doubts))


def with_confidence(found: Segmentation, threads: Threads) -> Segmentation:
    """Add the confidence of the bandwidths, if it is not there yet. This segments again."""
    settings = found.plan.settings.giving("confidence")
    if found.modemap.confidence.shape[1] == len(found.plan.selected()):
        return found
    again = segment_picture(found.need_picture("confidence"), settings, threads, Listener()).modemap
    ours, theirs = (look_up(each.bandwidths, each.rows) for each in (found.modemap, again))
    if not np.array_equal(ours, theirs, equal_nan=True):  # a cut has changed how it is tiled
        raise InputError("ask for the confidence of a large picture before you cut it")
    return dataclasses.replace(found, modemap=again)

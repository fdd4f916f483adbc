"""Settle the options of `--objects` for some pictures, and find the objects in any window."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from msseg.options.automatic import OBJECT_BANDWIDTHS, REDUCTIONS, reduction_for
from msseg.options.bandwidths import spell
from msseg.options.plan import Plan, object_bandwidths
from msseg.options.scales import settle_scales, working_scale
from msseg.options.settings import POLARITIES, Settings
from msseg.picture.samples import Picture
from msseg.pipeline.modemap import GROUND, UNCLEAR, ModeMap
from msseg.regions.labels import first_places, look_up
from msseg.regions.objects.choosing import WORTH
from msseg.regions.objects.finding import at_full_size, find_objects
from msseg.regions.objects.sighting import Sighting, pooled, sight
from msseg.regions.objects.signal import signal_of
from msseg.regions.objects.trees import fitted_model
from msseg.regions.pieces import connected_pieces
from msseg.runtime.threads import Threads


def sight_objects(picture: Picture, settings: Settings) -> Sighting:
    """Look for whatever the settings leave open."""
    polarities = POLARITIES if settings.objects == "auto" else [str(settings.objects)]
    given = object_bandwidths(settings, *picture.samples.shape[:2])
    factors = [reduction_for(given)] if given else REDUCTIONS
    if len(polarities) == len(factors) == 1:
        return Sighting(polarities[0], factors[0], 1)
    scale = working_scale(settle_scales(settings, picture, automatic=True), len(picture.bands))
    return sight(picture.on(scale), polarities, factors)


def as_sighted(settings: Settings, sightings: Sequence[Sighting]) -> Settings:
    polarity, factor, _ = pooled(sightings)
    bandwidths = settings.bandwidths
    if not object_bandwidths(settings, 1000, 1000):
        bandwidths = spell([factor * each for each in OBJECT_BANDWIDTHS])
    return dataclasses.replace(settings, objects=polarity, bandwidths=bandwidths)


def map_objects(plan: Plan, picture: Picture, threads: Threads) -> ModeMap:
    settings, bandwidths = plan.settings, plan.domains[0].scales
    factor, (height, width) = reduction_for(bandwidths[:, 0].tolist()), picture.samples.shape[:2]
    signal = signal_of(picture, str(settings.objects), factor)
    found = find_objects(signal, bandwidths[:, 0] / factor, fitted_model(), threads)
    labels = at_full_size(found, factor)[:height, :width]
    labels = _largest_pieces(labels if picture.mask is None else labels * picture.mask)
    kept = np.bincount(labels.ravel(), minlength=len(found.modes) + 1) >= (settings.min_size or 1)
    table = np.where(kept, UNCLEAR + np.arange(len(kept), dtype=np.int32), GROUND)
    table[0] = GROUND
    rows = look_up(table, labels)
    unclear = ((found.odds > 0) & (found.labels == 0)).repeat(factor, 0).repeat(factor, 1)
    rows[unclear[:height, :width] & (labels == 0)] = UNCLEAR
    if picture.mask is not None:
        rows *= picture.mask
    blank = np.full((UNCLEAR + 1, 2), np.nan)
    return ModeMap(
        rows,
        np.concatenate([blank, (found.modes + 0.5) * factor - 0.5], dtype=np.float32),
        np.concatenate([blank, bandwidths[found.rungs]], dtype=np.float32),
        np.empty((UNCLEAR + len(kept), 0), np.float32),
        np.arange(-UNCLEAR, len(kept), dtype=np.int32).clip(0),
        np.append(np.arange(UNCLEAR + 1) == UNCLEAR, found.chances < WORTH),
    )


def _largest_pieces(labels: np.ndarray) -> np.ndarray:
    """Enlarging, or a mask, can cut a crumb off an object."""
    pieces = connected_pieces(labels)
    owners = np.append(np.int32(0), labels.flat[first_places(pieces)])
    largest_first = np.argsort(-np.bincount(pieces.ravel()), stable=True)
    table = np.zeros_like(owners)
    kept = largest_first[np.unique(owners[largest_first], return_index=True)[1]]
    table[kept] = owners[kept]
    return look_up(table, pieces)

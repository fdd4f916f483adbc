"""From a signal to its objects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.groupings.objects.choosing import choose, describe
from msseg.groupings.objects.cues import relief_of
from msseg.groupings.objects.foreground import centrality, find_foreground, sketch_foreground
from msseg.groupings.objects.planes import blur, doubled
from msseg.groupings.objects.signal import Signal
from msseg.groupings.objects.splitting import climb_ladder
from msseg.groupings.objects.trees import Model
from msseg.labels.maps import first_places, relabel
from msseg.runtime.threads import Threads

_SURE = 0.5  # log odds


class Found(NamedTuple):
    """The tables have a row for each label from 1."""

    labels: np.ndarray  # in reading order, and 0 on the ground
    modes: np.ndarray  # x and y
    rungs: np.ndarray  # which of the bandwidths was chosen
    chances: np.ndarray  # of being one whole object
    odds: np.ndarray  # (H, W), positive in the foreground, of which some may be no object


def find_objects(
    signal: Signal, bandwidths: Sequence[float], model: Model, threads: Threads
) -> Found:
    relief = relief_of(signal.plane, signal.stained)
    sketch = sketch_foreground(relief, signal.used, model.sketch, threads)
    found = find_foreground(relief, signal.used, sketch, model.inside, threads)
    weights = centrality(relief, found, model.central, threads)
    ladder = climb_ladder(found.clumps, weights, bandwidths)
    ids, cues, plain = describe(ladder, relief, found, weights)
    chances = 1 / (1 + np.exp(-model.whole.predict(cues)))
    chosen = choose(ids, chances, plain)
    labels = relabel(ladder.basins, chosen)
    basins = ladder.basins.ravel()[first_places(labels)]
    # An object is the same over a run of bandwidths, and is given the middle one.
    run = ids[:, basins] == chosen[basins]
    rungs = run.argmax(axis=0) + (run.sum(axis=0) - 1) // 2
    modes, odds = ladder.modes[rungs, basins], found.shape.odds[0].copy()
    return Found(labels, modes, rungs, chances[chosen[basins]], odds)


def at_full_size(found: Found, factor: int) -> np.ndarray:
    """Return the labels enlarged, with smooth outlines."""
    labels = found.labels
    odds = np.where(labels > 0, found.odds.clip(_SURE), found.odds.clip(max=-_SURE))
    for _ in range(factor.bit_length() - 1):
        padded = np.pad(labels, 1)
        for side in (padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]):
            labels = np.where(labels > 0, labels, side)
        odds = blur(doubled(odds), 1)
        labels = doubled(labels) * (odds > 0)
    return labels

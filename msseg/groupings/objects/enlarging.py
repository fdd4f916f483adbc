"""Bring labels that were found on a reduced picture to its full size, with smooth outlines."""

import numpy as np

from msseg.picture.windows import Shape
from msseg.runtime.jit import compiled, inlined

_SURE = 4.0  # odds beyond these would push the outline toward the less sure side


def enlarged(labels: np.ndarray, odds: np.ndarray, steps: Shape, shape: Shape) -> np.ndarray:
    """Return labels of a shape in which each of the given ones is `steps` pixels long."""
    if labels.shape == shape:
        return labels
    odds = np.where(labels > 0, odds.clip(0.1, _SURE), odds.clip(-_SURE, -0.1)).astype(np.float32)
    small, large = ((1, *each)[-3:] for each in (labels.shape, shape))
    places = tuple(
        ((np.arange(side) + 0.5) / step - 0.5).clip(0, length - 1)
        for side, step, length in zip(large, (1, *steps)[-3:], small, strict=True)
    )
    found = np.zeros(large, np.int32)
    _enlarge(labels.reshape(small), odds.reshape(small), places, np.empty((2, 8)), found)
    return found.reshape(shape)


@inlined
def _neighbours(place: float) -> tuple[tuple[int, float], tuple[int, float]]:
    share = place - int(place)
    return (int(place), 1 - share), (int(place) + (share > 0), share)


@compiled
def _enlarge(
    labels: np.ndarray,
    odds: np.ndarray,
    places: tuple[np.ndarray, ...],
    room: np.ndarray,
    found: np.ndarray,
) -> None:
    """Where the interpolated odds favour an object, take the label that weighs most around."""
    owners, weights = room[0], room[1]
    for z in range(found.shape[0]):
        for y in range(found.shape[1]):
            slices, rows = _neighbours(places[0][z]), _neighbours(places[1][y])
            for x in range(found.shape[2]):
                columns, total, count = _neighbours(places[2][x]), 0.0, 0
                for k, deep in slices:
                    if not deep:
                        continue
                    for j, down in rows:
                        for i, across in columns:
                            weight, label, slot = deep * down * across, labels[k, j, i], 0
                            total += weight * odds[k, j, i]
                            if not label:
                                continue
                            while slot < count and owners[slot] != label:
                                slot += 1
                            if slot == count:
                                owners[slot], weights[slot], count = label, 0, count + 1
                            weights[slot] += weight
                most = 0.0
                for slot in range(count if total > 0 else 0):
                    if weights[slot] > most:
                        most, found[z, y, x] = weights[slot], owners[slot]

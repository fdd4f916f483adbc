"""`--grow`: each object with the ground around it, and the measures of that ring."""

import dataclasses
from collections.abc import Callable

import numpy as np

from msseg.labels.growing import grown
from msseg.labels.measures import measure_labels, pool_measures
from msseg.options.sizes import length_in_pixels
from msseg.picture.bands import Layers
from msseg.picture.calibration import slice_depth
from msseg.picture.ground import pixel_sides
from msseg.picture.windows import Window
from msseg.pipeline.segmentation import Segmentation


def with_grown(
    part: Segmentation, window: Window, labels_in: Callable[[Window], np.ndarray]
) -> Segmentation:
    """Grow the labels in a window of a result, if that was asked. `labels_in` reads the whole."""
    if (length := part.plan.settings.grow) is None:
        return part
    shape, (_, size, place) = part.whole.shape, part.metadata
    reaches = length_in_pixels("grow", length, pixel_sides(size, place, shape))
    if along := part.plan.settings.along:
        reaches.insert(0, reaches[1] / slice_depth(size) if along == "z" else 0)
    wider = window.grown(np.ceil(reaches).astype(int), shape)
    labels = grown(labels_in(wider), reaches)[window.within(wider)]
    return dataclasses.replace(part, grown=labels * (part.modemap.rows > 0))


def measure_rings(part: Segmentation, layers: Layers, window: Window) -> np.ndarray:
    """Return `measure_labels` of the rings in a window, whose objects may lie outside it."""
    assert part.grown is not None
    rings = np.where(part.labels > 0, 0, part.grown)
    numbers = np.union1d(0, rings[rings > 0])
    return measure_labels(np.searchsorted(numbers, rings).astype(np.int32), numbers, layers, window)


def rings_of(measures: np.ndarray, traced: np.ndarray) -> np.ndarray:
    """Return a row of pooled measures for each object. One that is hemmed in has an empty ring."""
    rings, pooled = np.zeros_like(measures), pool_measures(traced)
    rings[np.searchsorted(measures[:, 0], pooled[:, 0])] = pooled
    return rings

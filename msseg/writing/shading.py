"""Colours for labels, bandwidths and confidence, shared by the overview and the page."""

import colorsys
from typing import NamedTuple

import numpy as np

from msseg.method.selection import Domain
from msseg.pipeline.segmentation import Segmentation

INK, MASKED = (35, 35, 40), (232, 232, 232)
LABEL_COLOURS = 251  # after which they repeat

# Dark blue through green to yellow, with lightness rising steadily.
_RAMP = np.array([(48, 24, 100), (48, 100, 150), (32, 156, 138), (120, 204, 84), (250, 230, 50)])
_GOLDEN = (5**0.5 - 1) / 2  # steps of this fraction keep successive hues far apart
_SHADES = (0.62, 0.95), (0.80, 0.70), (0.36, 0.98), (0.85, 0.88), (0.50, 0.56), (0.45, 0.80)
_TIED, _DECISIVE = (40, 40, 48), (255, 196, 120)
_CONFIDENCE_STEPS = ["tie", "", "0.5", "", "sure"]
_UNITS = {"x": "pixels", "y": "pixels", "z": "slices", "t": "frames"}
_MOST_NAMED = 5  # features in a title


class Shading(NamedTuple):
    """A map in a few steps of colour."""

    title: str
    steps: np.ndarray  # for each row of the mode map
    colours: np.ndarray
    names: list[str]


def domain_maps(found: Segmentation) -> list[list[Shading]]:
    """Return for each selected domain its bandwidths, and its confidence if that was measured."""
    maps = []
    for column, place in enumerate(found.plan.selected()):
        domain = found.plan.domains[place]
        names = " ".join(found.plan.features[k] for k in domain.features)
        if len(domain.features) > _MOST_NAMED:
            names = f"{len(domain.features)} features"
        maps.append([_bandwidths(found, domain, names)])
        if found.modemap.confidence.shape[1]:
            maps[-1].append(_confidence(found.modemap.confidence[:, column], names))
    return maps


def label_colours(labels: np.ndarray) -> np.ndarray:
    palette = [
        colorsys.hsv_to_rgb(n * _GOLDEN % 1, *_SHADES[n % len(_SHADES)])
        for n in range(LABEL_COLOURS)
    ]
    colours = np.take((255 * np.array(palette)).astype(np.uint8), labels, axis=0, mode="wrap")
    colours[labels == 0] = INK
    return colours


def _bandwidths(found: Segmentation, domain: Domain, names: str) -> Shading:
    column = int(np.argmax(domain.scales[-1] > domain.scales[0]))  # of a feature that varies
    feature = domain.features[column]
    units = {_UNITS.get(found.plan.features[k], "levels") for k in domain.features}
    note = "" if len(units) > 1 else f", {units.pop()}"
    if (domain.scales != domain.scales[:, :1]).any():
        note = f" (legend: {found.plan.features[feature]})"
    values = domain.scales[found.grouping.choosable, column]
    return Shading(
        f"Bandwidth of {names}{note}",
        np.searchsorted((values[1:] + values[:-1]) / 2, found.modemap.bandwidths[:, feature]),
        _along(_RAMP, len(values)),
        [f"{value:.3g}" if value < 1000 else f"{value:.0f}" for value in values],
    )


def _confidence(values: np.ndarray, names: str) -> Shading:
    count = len(_CONFIDENCE_STEPS)
    steps = np.searchsorted(np.arange(1, count) / count, values)
    colours = _along(np.array([_TIED, _DECISIVE]), count)
    return Shading(f"Confidence in {names}", steps, colours, _CONFIDENCE_STEPS)


def _along(ramp: np.ndarray, count: int) -> np.ndarray:
    places, anchors = np.linspace(0, 1, count), np.linspace(0, 1, len(ramp))
    return np.column_stack([np.interp(places, anchors, each) for each in ramp.T]).astype(np.uint8)

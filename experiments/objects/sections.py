"""Drawn sections of tissue: the optical density of nuclei among fibres, cytoplasm and gaps."""

import numpy as np
from scipy import ndimage

from experiments.objects.drawing import SIDE, lines, log_uniform, mottle, warped, waves, within_rim
from experiments.objects.examples import Example, stretched
from experiments.objects.shapes import lay_out

_KINDS = (
    ["oval", "blob"],
    ["oval", "oval", "blob", "spindle"],
    ["oval"],
    ["blob", "grain", "oval"],
    ["oval", "oval", "blob", "lobed"],
)


def draw_section(random: np.random.Generator) -> Example:
    radius = random.uniform(3.3, 15)
    solid = _solid(random, radius)
    allowed = ndimage.gaussian_filter(solid, radius / 2) > 0.2
    kinds = _KINDS[random.integers(len(_KINDS))]
    labels, depths = lay_out(random, allowed, kinds, radius, log_uniform(random, 0.06, 0.65))
    count = labels.max() + 1
    if random.random() < 0.8:  # nuclei in tissue are dented and creased
        labels, depths = warped(
            random,
            radius / random.uniform(1.5, 3),
            radius * random.uniform(0.06, 0.2),
            labels,
            depths,
        )
    # Large nuclei have the most open chromatin.
    sizes = np.log(np.bincount(labels.ravel(), minlength=count).clip(1) / (np.pi * radius**2))
    openness = random.uniform(-0.6, 0.7) + random.normal(0.2 * sizes.clip(-1), 0.3)
    # That leaves a nucleus little darker than its cell, but for its rim and nucleoli.
    openness = openness.clip(0, 1)[labels]
    inner = within_rim(labels, random.uniform(1, 2.5))
    palest = random.choice([0.3, 0.45, 0.6])
    darkness = random.uniform(palest, 1.1, count) * np.exp(
        -random.uniform(0, 0.35) * sizes.clip(-0.5)
    )
    nuclei = darkness[labels] * (1 - random.uniform(0.4, 0.8) * openness * inner)
    nuclei *= np.exp(random.uniform(0, 0.35) * waves(random, radius * random.uniform(0.4, 1)))
    nuclei += random.uniform(0.04, 0.18) * waves(random, random.uniform(0.7, 2.5))
    if random.random() < 0.4:  # coarse clumps of chromatin
        nuclei *= np.exp(random.uniform(0.1, 0.4) * waves(random, radius / random.uniform(3, 6)))
    if random.random() < 0.5:  # a round nucleus thins out towards its edge
        nuclei *= (depths * radius / random.uniform(1, 3)).clip(0, 1) ** 0.5
    nuclei += 0.6 * openness * (waves(random, radius / 6) * depths > 1)
    # Where the knife met a nucleus at a slant, its edge is soft.
    nuclei *= labels > 0
    softness = (random.uniform(-0.3, 0.7) + 0.6 * waves(random, radius)).clip(0, 1)
    nuclei += softness * (
        ndimage.gaussian_filter(nuclei, radius * random.uniform(0.1, 0.25)) - nuclei
    )
    return _among_tissue(random, nuclei, labels, radius, solid)


def set_in_section(random: np.random.Generator, outlined: Example) -> Example:
    """Draw tissue around the nuclei of a real image."""
    top, left = (random.integers(side - SIDE + 1) for side in outlined.labels.shape)
    plane, labels = (each[top : top + SIDE, left : left + SIDE] for each in outlined[:2])
    background, level = (
        np.median(outlined.plane[(outlined.labels > 0) == k]) for k in (False, True)
    )
    nuclei = (0.75 * (plane - background) / max(level - background, 0.02)).clip(0, 1.6)
    radius = log_uniform(random, 6, 14)
    return _among_tissue(random, nuclei, labels, radius, _solid(random, radius))


def _solid(random: np.random.Generator, radius: float) -> np.ndarray:
    """Return 1 in tissue, and 0 in its ragged gaps, clefts and vacuoles."""
    relief = waves(random, radius * random.uniform(0.4, 3))
    relief += random.uniform(0, 0.9) * (
        _fibres(random) if random.random() < 0.5 else mottle(random)
    )
    solid = (0.5 + log_uniform(random, 1, 6) * (random.uniform(-0.2, 2.2) - relief)).clip(0, 1)
    if random.random() < 0.3:
        everywhere = np.ones(solid.shape, bool)
        solid *= lay_out(random, everywhere, ["oval", "blob"], radius * 1.3, 0.1)[0] == 0
    if random.random() < 0.4:
        solid *= 1 - lines(random, radius * random.uniform(0.7, 2))
    strands = lines(random, radius * random.uniform(0.3, 1))
    return np.maximum(solid, random.uniform(0, 1) * strands)


def _fibres(random: np.random.Generator) -> np.ndarray:
    fibres = waves(random, (random.uniform(0.8, 3), random.uniform(2, 12)))
    bends = [random.uniform(2, 12) * waves(random, 20) for _ in "yx"]
    return ndimage.map_coordinates(fibres, np.indices(fibres.shape) + bends, order=1, mode="wrap")


def _among_tissue(
    random: np.random.Generator,
    nuclei: np.ndarray,
    labels: np.ndarray,
    radius: float,
    solid: np.ndarray,
) -> Example:
    inside = 1.0 * (labels > 0)
    near = ndimage.gaussian_filter(inside, radius * random.uniform(0.3, 1))
    cytoplasm = (4 * (near * (1 + 0.5 * waves(random, radius / 3)) - 0.15)).clip(0, 1)
    cytoplasm *= (random.uniform(-0.5, 1) + 0.5 * waves(random, 2 * radius)).clip(0, 1)
    thickness = np.exp(
        random.uniform(0.05, 0.35) * _fibres(random)
        + random.uniform(0.1, 0.4) * mottle(random)
        + random.uniform(0, 0.25) * waves(random, radius * random.uniform(0.1, 0.4))
        + random.uniform(0, 0.4) * waves(random, 2 * radius)
    )
    background = (
        log_uniform(random, 0.1, 0.52) * thickness * (np.maximum(solid, cytoplasm) + cytoplasm)
    )
    # A section is thicker than many a nucleus, so some tissue lies over it.
    under = 0.85 * ndimage.gaussian_filter(background, radius / 2)
    under += random.choice([0, 0.3, 0.6]) * (background - under)
    plane = nuclei + np.where(inside, under, background)
    if random.random() < 0.12:  # a gland that an antibody has stained darker than any nucleus
        relief = waves(random, 45) + 0.3 * waves(random, radius) - random.uniform(0, 0.6)
        gland = (log_uniform(random, 2, 10) * relief).clip(0, 1)
        plane += (
            random.uniform(0.6, 1.5)
            * gland
            * np.exp(0.25 * _fibres(random) + 0.15 * mottle(random))
        )
        labels = labels * (gland < 0.5)
    # A heavy stain leaves the nuclei nearly black, and their cells not much lighter.
    saturation = random.uniform(1.2, 2.2) if random.random() < 0.22 else random.uniform(0.1, 1.2)
    plane = ndimage.gaussian_filter(1 - np.exp(-saturation * plane), random.uniform(0.6, 1.6))
    plane += random.uniform(0.004, 0.025) * plane.max() * waves(random, 0.6)
    return Example(stretched(plane), labels)

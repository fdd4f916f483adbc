"""Drawn fields of objects, which show the network what the outlined images do not."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from experiments.objects.examples import Example, stretched
from experiments.objects.shapes import MIXTURES, lay_out

SIDE = 192
_NUCLEI = ["disc"], ["oval"], ["oval", "blob"], ["oval", "blob"], ["oval", "blob", "lobed"]
_CELLS = ["spindle"], ["star"], ["spindle", "star"], ["spindle", "star", "blob", "oval"]


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** random.random()


def smoothed(values: np.ndarray, length: ArrayLike) -> np.ndarray:
    """Blur as if the array repeated, which is quick at any length."""
    spectrum = ndimage.fourier_gaussian(fft.rfftn(values), length, values.shape[-1])
    return fft.irfftn(spectrum, values.shape)


def waves(
    random: np.random.Generator, length: ArrayLike, shape: tuple = (SIDE, SIDE)
) -> np.ndarray:
    """Return smooth noise whose standard deviation is 1."""
    values = random.standard_normal(shape, np.float32)
    if np.any(length):
        values = smoothed(values, length)
    return (values - values.mean()) / (values.std() + 1e-9)


def warped(
    random: np.random.Generator, length: float, shift: float, *maps: np.ndarray
) -> list[np.ndarray]:
    """Move the pixels of a field's maps by about `shift`, in waves of this `length`."""
    shifts = [shift * waves(random, length) for _ in "yx"]
    places = tuple(np.rint(np.indices((SIDE, SIDE)) + shifts).clip(0, SIDE - 1).astype(int))
    return [each[places] for each in maps]


def draw_field(random: np.random.Generator) -> Example:
    """Draw cells, particles or colonies, bright on some background."""
    radius, allowed = log_uniform(random, 2.5, 28), np.ones((SIDE, SIDE), bool)
    if in_dish := random.random() < 0.12:
        radius, dish = log_uniform(random, 1.8, 8), random.uniform(0.35, 0.55) * SIDE
        outward = np.hypot(*(np.indices(allowed.shape) - random.normal(SIDE / 2, 4, (2, 1, 1))))
        allowed = outward < dish - 2
    cover = random.choice([0.01, 0.04, 0.1, 0.2] if in_dish else [0.02, 0.1, 0.2, 0.35, 0.55, 0.9])
    kinds = MIXTURES[random.integers(len(MIXTURES))]
    labels, depths = lay_out(random, allowed, kinds, radius, cover)
    dimmest = random.choice([0.9, 0.9, 0.6, 0.6, 0.3, 0.1, 0.04])
    plane, has_dark_objects = _painted(random, labels, depths, radius, dimmest)
    if random.random() < 0.2:  # cytoplasm, or light from out of focus
        glow = ndimage.gaussian_filter(plane, radius * random.uniform(0.3, 1.2))
        plane += random.uniform(0.1, 0.7) * glow * (1 + 0.2 * waves(random, radius / 3))
    elif random.random() < 0.12 and cover < 0.3:
        plane += dimmest * random.uniform(0.05, 0.35) * _cytoplasm(random, labels, radius)
    if random.random() < 0.45:
        plane += dimmest * random.uniform(0.02, 0.16) * mottle(random)
    if random.random() < 0.1:  # scratches and filaments
        plane += dimmest * random.uniform(-0.4, 0.4) * lines(random, random.uniform(10, 40))
    if random.random() < 0.12 and cover < 0.5:  # dark objects, which are not asked for
        dark = lay_out(random, labels == 0, kinds, log_uniform(random, 2.5, 20), 0.1)[0] > 0
        plane, has_dark_objects = plane - random.uniform(0.2, 1.2) * dark, True
    if in_dish:
        plane += random.uniform(-1.5, 2) * (outward > dish)
        wall = np.abs(outward - dish - 2) < random.uniform(0.5, 3)
        plane += random.choice([0, 0, -0.5, 0.5, 1]) * wall
    plane = ndimage.gaussian_filter(plane, min(random.choice([0, 0.5, 0.8, 1.2, 2]), radius / 3))
    grain = waves(random, random.choice([0, 0, 0, 0.6, 1]))
    noise = dimmest * log_uniform(random, 0.004, min(0.8, 0.07 * radius)) * (random.random() > 0.1)
    plane += noise * grain * np.sqrt(1 + plane.clip(0) * random.choice([0, 1]))
    return Example(stretched(plane), labels, has_dark_objects)


def draw_crisp_field(random: np.random.Generator) -> Example:
    """Draw plain shapes of two sizes. The small ones must not be taken for lettering."""
    labels = np.zeros((SIDE, SIDE), np.int32)
    kinds = MIXTURES[random.integers(4)]
    for radius, cover in ((log_uniform(random, 5, 25), 0.2), (random.uniform(2.5, 7), 0.02)):
        added, _ = lay_out(random, labels == 0, kinds, radius, cover * random.uniform(0.1, 1.5))
        labels = np.where(added > 0, added + labels.max(), labels)
    plane = ndimage.gaussian_filter(1.0 * (labels > 0), random.choice([0, 0, 0.5, 0.8]))
    return Example(stretched(plane + random.choice([0, 0.03, 0.15]) * waves(random, 0)), labels)


def draw_faint_bodies(random: np.random.Generator) -> Example:
    """Draw cells or nuclei whose bodies are faint beside their own blotches or cores."""
    radius, has_cores = log_uniform(random, 7, 32), random.random() < 0.45
    mixtures = _CELLS if has_cores else _NUCLEI
    cover = random.choice([0.05, 0.1, 0.2] if has_cores else [0.05, 0.15, 0.3, 0.5])
    everywhere = np.ones((SIDE, SIDE), bool)
    labels, depths = lay_out(
        random, everywhere, mixtures[random.integers(len(mixtures))], radius, cover
    )
    if has_cores and random.random() < 0.5:  # ragged edges
        labels, depths = warped(
            random, radius / 4, radius * random.uniform(0.04, 0.15), labels, depths
        )
    count = labels.max() + 1

    def of_each(low: float) -> np.ndarray:
        return low ** random.random(count)[labels]

    plane = 1 + random.choice([0, 0, 0.5, 2, 3.5]) * (depths - 0.2)
    if has_cores:
        plane += log_uniform(random, 2, 20) * of_each(0.5) * _cores(random, labels, depths, radius)
    if random.random() < (0.25 if has_cores else 0.85):
        relief = waves(random, radius / log_uniform(random, 3, 14))
        relief += random.choice([0, 0.6]) * waves(random, radius / 2)
        blotches = (relief - random.uniform(-0.5, 1.8)).clip(0, random.choice([0.7, 4, 4]))
        plane += (
            log_uniform(random, 1, 5 if has_cores else 14)
            * of_each(random.choice([1, 0.5, 0.05]))
            * blotches
        )
    if random.random() < 0.6:
        plane *= np.exp(
            random.uniform(0, 0.45) * waves(random, radius / log_uniform(random, 2, 12))
        )
    if random.random() < 0.35:  # nucleoli or vacuoles
        holes = waves(random, radius / random.uniform(4, 8)) > random.uniform(0.7, 1.6)
        holes &= depths > random.uniform(0, 0.3)
        plane *= 1 - random.uniform(0.5, 1) * ndimage.gaussian_filter(1.0 * holes, radius / 15)
    dimmest = random.choice([1, 0.6, 0.3, 0.15])
    plane *= (labels > 0) * of_each(dimmest)
    if random.random() < 0.3:  # light from out of focus
        plane += random.uniform(0.05, 0.3) * smoothed(plane, radius * random.uniform(0.2, 1))
    if random.random() < 0.4:
        plane += dimmest * random.uniform(0.02, 0.15) * mottle(random)
    plane = ndimage.gaussian_filter(plane, random.uniform(0.3, max(radius / 12, 0.9)))
    noise = dimmest**0.7 * log_uniform(random, 0.05, 0.045 * radius)
    shot = np.sqrt(1 + plane.clip(0) * random.choice([0, 0.3, 1]))
    plane += noise * shot * waves(random, random.choice([0, 0, 0, 0.6]))
    return Example(stretched(plane), labels)


def _cores(
    random: np.random.Generator, labels: np.ndarray, depths: np.ndarray, radius: float
) -> np.ndarray:
    """Return a glow in each object's thickest part. Unlike a nucleus, it fades without an edge."""
    elsewhere = np.ones(labels.shape, bool)
    thickness = ndimage.gaussian_filter(depths, radius / 5)
    for place in ndimage.maximum_position(thickness, labels, np.unique(labels)[1:]):
        elsewhere[place] = False
    distances = ndimage.distance_transform_edt(elsewhere) / (
        radius * log_uniform(random, 0.25, 1.1)
    )
    glow = np.exp(-(distances ** random.uniform(1.2, 2.6))) * depths ** random.uniform(0, 1)
    if random.random() < 0.35:  # in which the nucleus shows a little
        glow *= 1 + random.uniform(-0.3, 0.8) * (distances < random.uniform(0.4, 0.7)) * (
            depths > 0.3
        )
    return glow


def _cytoplasm(random: np.random.Generator, labels: np.ndarray, radius: float) -> np.ndarray:
    """Return ragged, drawn-out cells around the nuclei, which are not the objects."""
    lengths = random.permutation([random.uniform(0.5, 1), random.uniform(0.8, 2.5)]) * radius
    near = smoothed(1.0 * (labels > 0), lengths) * np.exp(0.4 * waves(random, radius / 1.5))
    body = (log_uniform(random, 6, 60) * (near - random.uniform(0.04, 0.15))).clip(0, 1)
    return body * (0.5 + near) * np.exp(random.uniform(0, 0.4) * waves(random, radius / 6))


def _painted(
    random: np.random.Generator,
    labels: np.ndarray,
    depths: np.ndarray,
    radius: float,
    dimmest: float,
) -> tuple[np.ndarray, bool]:
    """Return the objects on black, and whether they are hollow."""
    count, hollow = labels.max() + 1, False
    dome = np.sqrt(depths * (2 - depths))
    plane = np.ones(labels.shape)
    look = random.choice(["flat", "dome", "rim", "ring", "lit"], p=[0.42, 0.22, 0.12, 0.12, 0.12])
    if look == "dome":
        plane += random.uniform(0.3, 1) * (dome ** random.uniform(1, 3) - 1)
    elif look == "rim":
        plane -= random.uniform(0.2, 0.7) * dome
    elif look == "ring" and radius > 5:
        inner = within_rim(labels, random.uniform(1, 0.3 * radius))
        plane, hollow = plane - min(random.uniform(0.6, 1.15), 1) * inner, True
    elif look == "lit":
        slope = np.gradient(ndimage.gaussian_filter(dome, 1), axis=0)
        plane = 0.4 + 0.6 * dome + random.uniform(0.1, 0.5) * np.tanh(radius * slope)
    if random.random() < 0.55:  # chromatin
        texture = waves(random, random.uniform(0.5, 1.2)) + waves(
            random, radius / random.uniform(4, 10)
        )
        plane *= (1 + log_uniform(random, 0.04, 0.35) * texture).clip(0.05)
    if random.random() < 0.25 and radius > 6:  # nucleoli and foci
        spots = waves(random, radius / random.uniform(5, 12)) > random.uniform(1.2, 2)
        plane *= 1 + random.uniform(-0.8, 2) * spots * (depths > 0.2)
    # Flat objects in a crowd can only be told apart by a seam.
    if random.random() < (0.9 if np.mean(labels > 0) > 0.45 else 0.3):
        seams = ndimage.maximum_filter(labels, 2) != ndimage.minimum_filter(labels, 2)
        plane *= 1 - random.uniform(0.2, 0.9) * seams
    return plane * dimmest ** random.random(count)[labels] * (labels > 0), hollow


def within_rim(labels: np.ndarray, width: float) -> np.ndarray:
    plain = ndimage.maximum_filter(labels, 3) == ndimage.minimum_filter(labels, 3)
    return (ndimage.distance_transform_edt(plain) + 1 - width).clip(0, 1)


def mottle(random: np.random.Generator) -> np.ndarray:
    steepness, finest = random.uniform(0, 1), random.integers(3)
    total = sum(waves(random, 2**k) * 2 ** (k * steepness) for k in range(finest, 6))
    return total / total.std()


def lines(random: np.random.Generator, spacing: float) -> np.ndarray:
    """Return winding lines that fade in and out."""
    ridges = np.exp(-((waves(random, spacing) * spacing / random.uniform(0.7, 2)) ** 2))
    return ridges * (0.5 + waves(random, spacing)).clip(0, 1)

"""Drawn z-stacks, which show the 3-D network sizes, shapes and microscopes that embryos do not."""

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from experiments.objects.backgrounds import few_levels
from experiments.objects.drawing import log_uniform, smoothed, waves


def draw_volume(random: np.random.Generator, shape: tuple) -> tuple[np.ndarray, np.ndarray]:
    """Return a signal from about 0 to 1, and its labels."""
    radius = log_uniform(random, 2, min(shape[1:]) / 3.5)
    if random.random() < 0.5:  # most images are reduced to these sizes
        radius = random.uniform(6, 18)
    depth = min(random.choice([1, log_uniform(random, 0.7, 6)], p=[0.2, 0.8]), radius)
    tall = random.choice([1, 1, log_uniform(random, 0.55, 1.8)])
    if random.random() < 0.25:  # the flat nuclei of cells on glass, in thin slices
        radius, depth = random.uniform(9, 24), log_uniform(random, 0.7, 2.5)
        tall = log_uniform(random, 0.2, 0.55)
    tall, steps = max(tall, depth / radius), np.array([depth, 1, 1])
    labels, outward = _lay_out(random, shape, steps, radius, tall)
    dimmest = random.choice([0.8, 0.5, 0.5, 0.3, 0.12])
    values = np.append(0, dimmest ** random.random(labels.max())).astype(np.float32)[labels]
    values *= random.choice(
        np.array([np.ones_like, np.ones_like, lambda r: 1 - 0.6 * r**2, lambda r: 0.4 + r**4])
    )(outward)
    if random.random() < 0.7:  # chromatin
        grain = waves(random, random.uniform(0.6, max(radius / 4, 0.7)) / steps, shape)
        values *= np.exp(random.uniform(0.05, 0.35) * grain)
    if random.random() < 0.12:  # bright blotches in a faint body
        relief = waves(random, radius / random.uniform(3, 8) / steps, shape)
        values *= 1 + log_uniform(random, 1, 8) * (relief - random.uniform(0, 1.5)).clip(0)
    if random.random() < 0.25:  # nucleoli
        values *= 1 - 0.75 * (waves(random, radius / 4 / steps, shape) > 1.4)
    blur = min(random.uniform(0.4, 1.5), radius / 4)
    along = min(blur * random.uniform(0, 3.5), radius / 3)
    values = ndimage.gaussian_filter(values, np.array([along, blur, blur]) / steps)
    if random.random() < 0.4:  # a confocal microscope smears along z, with long tails
        length = tall * radius * random.uniform(0.1, 0.45) / depth
        tails = np.exp(-np.abs(np.arange(-3 * np.ceil(length), 3 * np.ceil(length) + 1)) / length)
        values = ndimage.convolve1d(values, tails / tails.sum(), 0)
    if is_defocused := random.random() < 0.5:
        values = _defocused(random, values, depth, radius)
    elif random.random() < 0.5:  # scattered light
        glow = smoothed(values, radius * random.uniform(0.3, 0.8) * np.array([2, 1, 1]) / steps)
        values += random.uniform(0.1, 0.7) * glow
    if random.random() < 0.3:
        background = waves(random, log_uniform(random, 3, 25) / steps, shape)
        values += dimmest * random.uniform(0.02, 0.1) * (background + 3)
    if random.random() < 0.3:  # the deep slices are dimmer
        values *= np.geomspace(1, random.uniform(0.3, 1), shape[0])[:, None, None]
    photons = log_uniform(random, 12 / (dimmest * radius), 400)
    if is_defocused or random.random() < 0.2:  # a camera gathers more light than a pinhole
        photons *= log_uniform(random, 1, 50)
    values = random.poisson(photons * (values.clip(0) + random.uniform(0.01, 0.15))) / photons
    if random.random() < 0.06:
        values = few_levels(random, values)
    low, high = np.percentile(values[:, ::2, ::2], [0.5, 99.9])
    return (values - low) / max(high - low, 0.5), labels


def _defocused(
    random: np.random.Generator, values: np.ndarray, depth: float, radius: float
) -> np.ndarray:
    """Spread each voxel's light over the other slices, in a cone.

    In a widefield microscope every slice gets all of it. A pinhole lets less through from far away.
    """
    count, height, width = values.shape
    away = depth * fft.fftfreq(2 * count, 1 / (2 * count)).astype(np.float32)[:, None, None]
    # Spherical aberration makes the cone narrower on one side.
    spread = away * log_uniform(random, 0.18, 1) * np.exp(random.normal(0, 0.25) * np.sign(away))
    squares = np.float32(fft.fftfreq(height)[:, None] ** 2 + fft.rfftfreq(width) ** 2)
    transfer = np.exp(np.float32(-2 * np.pi**2 * spread**2) * squares)
    if random.random() < 0.3:
        transfer /= 1 + (away / (radius * log_uniform(random, 0.05, 0.5))) ** 2
    spectrum = fft.rfftn(values, (2 * count, height, width)) * fft.fft(transfer, axis=0)
    seen = fft.irfftn(spectrum, (2 * count, height, width))[:count]
    return seen / (seen.max() + 1e-6)


def _lay_out(
    random: np.random.Generator, shape: tuple, steps: np.ndarray, radius: float, tall: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels of dented ellipsoids, and how far out in its own each voxel lies.

    They are about `tall` times as deep as they are wide.
    """
    labels, outward = np.zeros(shape, np.int32), np.ones(shape, np.float32)
    dents = 1 + random.uniform(0, 0.12) * waves(random, radius / 2 / steps, shape)
    room, cover = shape * steps + radius, random.choice([0.02, 0.08, 0.2, 0.2, 0.5, 1, 2])
    variety, oblong = random.choice([0.1, 0.2, 0.4]), random.choice([0.03, 0.15, 0.15, 0.3, 0.5])
    nearest = random.uniform(0.8, 1.05)
    squash = np.array([1 / tall, 1, 1])
    centres, radii = np.empty((0, 3)), np.empty(0)
    for _ in range(min(4 + int(cover * room.prod() / (4 * tall * radius**3)), 400)):
        own = max(radius * np.exp(random.normal(0, variety)), 1.8)
        centre = (random.uniform(0, room) - radius / 2) * squash
        if len(radii) and random.random() < 0.4:  # against another
            other, way = random.integers(len(radii)), random.normal(size=3)
            centre = centres[other] + nearest * 1.01 * (own + radii[other]) * way / np.hypot.reduce(
                way
            )
        if (np.linalg.norm(centres - centre, axis=1) < nearest * (radii + own)).any():
            continue
        centres, radii = np.vstack([centres, centre]), np.append(radii, own)
        logs = random.normal(0, oblong, 3)
        axes = own * np.exp(logs - logs.mean())
        matrix = Rotation.from_quat(random.normal(size=4)).as_matrix() / axes[:, None]
        place, reach = centre / (squash * steps), 1.3 * axes.max() / (squash * steps)
        box = tuple(map(slice, *np.clip([place - reach, place + reach + 1], 0, shape).astype(int)))
        offsets = [
            (a - b) * c for a, b, c in zip(np.ogrid[box], place, squash * steps, strict=True)
        ]
        squares = sum(sum(map(np.multiply, row, offsets)) ** 2 for row in matrix)
        distances = np.sqrt(squares) * dents[box]
        taken = distances < outward[box]
        labels[box][taken], outward[box][taken] = len(radii), distances[taken]
    return labels, outward

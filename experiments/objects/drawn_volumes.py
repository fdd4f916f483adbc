"""Drawn z-stacks, which show the 3-D network sizes, shapes and microscopes that embryos do not."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from experiments.objects.drawing import log_uniform, smoothed, waves


def draw_volume(random: np.random.Generator, shape: tuple) -> tuple[np.ndarray, np.ndarray]:
    """Return a signal from about 0 to 1, and its labels."""
    radius = log_uniform(random, 2.5, min(shape[1:]) / 3.5)
    if random.random() < 0.5:  # most images are reduced to these sizes
        radius = random.uniform(6, 14)
    depth = min(random.choice([1, log_uniform(random, 0.7, 6)], p=[0.2, 0.8]), radius)
    steps = np.array([depth, 1, 1])
    labels, outward = _lay_out(random, shape, steps, radius)
    dimmest = random.choice([0.8, 0.5, 0.5, 0.3, 0.12])
    values = np.append(0, dimmest ** random.random(labels.max())).astype(np.float32)[labels]
    values *= random.choice(
        np.array([np.ones_like, np.ones_like, lambda r: 1 - 0.6 * r**2, lambda r: 0.4 + r**4])
    )(outward)
    if random.random() < 0.7:  # chromatin
        grain = waves(random, random.uniform(0.6, max(radius / 4, 0.7)) / steps, shape)
        values *= np.exp(random.uniform(0.05, 0.35) * grain)
    if random.random() < 0.25:  # nucleoli
        values *= 1 - 0.75 * (waves(random, radius / 4 / steps, shape) > 1.4)
    blur = min(random.uniform(0.4, 1.5), radius / 4)
    along = min(blur * random.uniform(0, 3.5), radius / 3)
    values = ndimage.gaussian_filter(values, np.array([along, blur, blur]) / steps)
    if random.random() < 0.4:  # light from out of focus
        glow = smoothed(values, radius * random.uniform(0.3, 0.8) * np.array([2, 1, 1]) / steps)
        values += random.uniform(0.1, 0.7) * glow
    if random.random() < 0.3:
        background = waves(random, log_uniform(random, 3, 25) / steps, shape)
        values += dimmest * random.uniform(0.02, 0.1) * (background + 3)
    if random.random() < 0.3:  # the deep slices are dimmer
        values *= np.geomspace(1, random.uniform(0.3, 1), shape[0])[:, None, None]
    photons = log_uniform(random, 12 / (dimmest * radius), 400)
    values = random.poisson(photons * (values.clip(0) + random.uniform(0.01, 0.15))) / photons
    low, high = np.percentile(values[:, ::2, ::2], [0.5, 99.9])
    return (values - low) / max(high - low, 0.5), labels


def _lay_out(
    random: np.random.Generator, shape: tuple, steps: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels of dented ellipsoids, and how far out in its own each voxel lies."""
    labels, outward = np.zeros(shape, np.int32), np.ones(shape, np.float32)
    dents = 1 + random.uniform(0, 0.12) * waves(random, radius / 2 / steps, shape)
    room, cover = shape * steps + radius, random.choice([0.05, 0.2, 0.5, 1, 2])
    variety, oblong = random.choice([0.1, 0.2, 0.4]), random.choice([0.03, 0.15, 0.15, 0.3, 0.5])
    tall, nearest = random.choice([1, 1, log_uniform(random, 0.55, 1.8)]), random.uniform(0.8, 1.05)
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

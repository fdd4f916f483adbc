"""Drawn volumes and time-lapses, with their true labels."""

import itertools

import numpy as np
from scipy import ndimage


def balls(seed: int, shape: tuple[int, ...], depth: float, count: int) -> np.ndarray:
    """Return labels of balls, of which some touch. The slices are `depth` pixels apart."""
    random, truth, placed = np.random.default_rng(seed), np.zeros(shape, np.int32), []
    steps = np.array([depth, 1, 1])
    while len(placed) < count:
        radius, centre = random.uniform(7, 11), random.uniform(0, shape) * steps
        if placed and random.random() < 0.3:
            (other, its_radius), way = placed[-1], random.normal(size=3)
            centre = other + (radius + its_radius - 1) * way / np.linalg.norm(way)
        inside = (centre > radius / 2).all() and (centre < shape * steps - radius / 2).all()
        if inside and all(np.linalg.norm(centre - at) > radius + its - 1.5 for at, its in placed):
            placed.append((centre, radius))
            ends = np.clip([(centre - radius) / steps, (centre + radius) / steps + 1], 0, shape)
            box = tuple(map(slice, *ends.astype(int)))
            offsets = (
                at * step - own for at, step, own in zip(np.ogrid[box], steps, centre, strict=True)
            )
            truth[box][sum(each**2 for each in offsets) < radius**2] = len(placed)
    return truth


def fluorescent(truth: np.ndarray, seed: int = 0) -> np.ndarray:
    """Return what a microscope would make of labels: uneven, blurred and noisy, in 8 bits."""
    random = np.random.default_rng(seed)
    brightness = np.append(0, random.uniform(60, 150, truth.max())).astype(np.float32)
    planes = (ndimage.gaussian_filter(brightness[plane], 1) for plane in truth)
    return np.array([random.poisson(10 + plane).clip(0, 255).astype(np.uint8) for plane in planes])


def wandering_cells(
    seed: int, frames: int = 20, side: int = 200, speed: float = 3
) -> tuple[np.ndarray, dict[int, int]]:
    """Return labels of cells that move, bump, divide, enter and leave; and their parents."""
    random, (y, x) = np.random.default_rng(seed), np.indices((side, side))

    def scatter(count: int) -> np.ndarray:
        return random.normal(size=count) + 1j * random.normal(size=count)

    count = (side + 60) ** 2 // 1700
    places = random.uniform(-30, side + 30, (count, 2)) @ [1, 1j]
    radii, velocities = random.uniform(7, 11, count), speed * scatter(count) / 1.25
    labels, truth = np.arange(1, count + 1), np.zeros((frames, side, side), np.int32)
    parents = {}
    for frame in truth:
        for _ in range(10):  # cells push each other apart
            gaps = places[:, None] - places
            overlaps = (0.95 * (radii[:, None] + radii) - abs(gaps)).clip(0)
            places = places + (overlaps * gaps / abs(gaps).clip(1e-6)).sum(axis=1) / 2
        outward = abs(x + 1j * y - places[:, None, None]) / radii[:, None, None]
        frame[:] = labels[outward.argmin(axis=0)] * (outward.min(axis=0) < 1)
        velocities = 0.8 * velocities + 0.48 * speed * scatter(len(radii))
        places, radii = places + velocities, np.minimum(radii * 1.01, 11)
        for k in np.flatnonzero((random.random(len(radii)) < 0.02) & (radii > 8.5)):
            parents |= dict.fromkeys((labels.max() + 1, labels.max() + 2), labels[k])
            radii[k], labels[k] = 0.75 * radii[k], labels.max() + 1
            apart = radii[k] * np.exp(2j * np.pi * random.random())
            places, radii = np.append(places, places[k] + apart), np.append(radii, radii[k])
            velocities = np.append(velocities, velocities[k])
            labels, places[k] = np.append(labels, labels.max() + 1), places[k] - apart
    return truth, parents


def kept_labels(found: np.ndarray, truth: np.ndarray) -> tuple[int, int]:
    """Return in how many of the true cells' steps the label is kept, and how many there are."""
    frames = _labels_of_cells(found, truth)
    steps = [
        a[cell] == b[cell] != 0 for a, b in itertools.pairwise(frames) for cell in a.keys() & b
    ]
    return sum(steps), len(steps)


def right_parents(
    found: np.ndarray, table: dict[str, np.ndarray], truth: np.ndarray, parents: dict[int, int]
) -> tuple[int, int, int]:
    """Return how many daughters have the right parent, how many have any, and how many are true.

    A true daughter counts if she and her sister are seen in the frame after their mother's last.
    """
    given = {a: b for a, b in zip(table["label"], table["parent"], strict=True) if b}
    true = [
        (after[cell], before[parents[cell]])
        for before, after in itertools.pairwise(_labels_of_cells(found, truth))
        for cell in after
        if parents.get(cell) in before and sum(parents.get(c) == parents[cell] for c in after) == 2
    ]
    return len(given.items() & true), len(given), len(true)


def _labels_of_cells(found: np.ndarray, truth: np.ndarray) -> list[dict[int, int]]:
    """Return each frame's commonest label on each true cell that has 30 pixels in the image."""
    return [
        {
            cell: np.bincount(ours[theirs == cell]).argmax()
            for cell in np.flatnonzero(np.bincount(theirs.ravel()) >= 30)[1:]
        }
        for ours, theirs in zip(found, truth, strict=True)
    ]

"""Drawn fields of objects, which keep the fitted trees from knowing only nuclei."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

SIDE = 256


def draw_field(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return a picture of bright objects, or of none, with its labels."""
    labels = _lay_out(random) if random.random() > 0.15 else np.zeros((SIDE, SIDE), np.int32)
    dimmest = random.choice([1, 0.7, 0.3, 0.1, 0.03])
    picture = dimmest ** random.random(labels.max() + 1)[labels] * (labels > 0)
    if random.random() < 0.5:  # chromatin, or the relief of a coin
        texture = waves(random, random.uniform(0.6, 1.2)) + waves(random, random.uniform(1.2, 4))
        strengths = random.uniform(0.05, 0.45) * random.uniform(0.4, 1, labels.max() + 1)
        picture *= (1 + strengths[labels] * texture).clip(-0.3, 2)
    if random.random() < 0.25:  # domes, or bright rims
        depths = relative_depths(labels)
        picture *= 1 + random.uniform(-0.5, 1) * np.sqrt(depths)
    picture = ndimage.gaussian_filter(picture, random.choice([0, 0.6, 1, 1.5]))
    if random.random() < 0.4:  # a mottled ground
        steepness, finest = random.uniform(0, 1), random.integers(3)
        mottle = sum(waves(random, 2**k) * 2 ** (k * steepness) for k in range(finest, 6))
        picture += dimmest * random.uniform(0.02, 0.12) * mottle / mottle.std()
    if random.random() < 0.2:  # shadows and dirt
        shadows = ndimage.gaussian_filter(1.0 * (waves(random, random.uniform(3, 20)) > 1.8), 2)
        picture -= random.uniform(0.1, 0.8) * shadows * (labels == 0)
    if random.random() < 0.5:
        picture = unevenly_lit(random, picture, 2 * dimmest**0.5)
    grain = waves(random, random.choice([0, 0, 0, 0.7]))
    noise = dimmest * 10 ** random.uniform(-2.3, -0.55) * (random.random() > 0.1)
    picture += noise * grain * (1 + picture.clip(0) * random.choice([0, 1])) ** 0.5
    if noise and random.random() < 0.15:  # a camera of few grey values
        picture = (
            np.rint(picture / (step := noise * random.uniform(0.5, 3)) + random.random()) * step
        )
    return picture.astype(np.float32), labels


def waves(random: np.random.Generator, length: float, shape: tuple = (SIDE, SIDE)) -> np.ndarray:
    values = ndimage.gaussian_filter(random.normal(size=shape), length)
    return values / values.std()


def unevenly_lit(random: np.random.Generator, picture: np.ndarray, glow: float) -> np.ndarray:
    """Light it from some spot, over a ground of up to `glow`."""
    y, x = np.indices(picture.shape[:2]) / max(picture.shape)
    (down, across), width = random.uniform(-0.3, 1.3, 2), 0.12 * 7 ** random.random()
    light = np.exp(-((y - down) ** 2 + (x - across) ** 2) / (2 * width**2))
    light = 1 + random.uniform(0.3, 0.9) * (light / light.max() - 1)
    return (picture + random.uniform(0, glow)) * (light if picture.ndim == 2 else light[..., None])


def relative_depths(labels: np.ndarray) -> np.ndarray:
    """Return each pixel's distance from its object's rim, as a share of the greatest there."""
    depths = np.zeros(labels.shape, np.float32)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box:
            box = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in box)
            distances = ndimage.distance_transform_edt(labels[box] == label)
            depths[box] += distances / distances.max()
    return depths


def _lay_out(random: np.random.Generator) -> np.ndarray:
    labels, centres = np.zeros((SIDE, SIDE), np.int32), []
    least = 2 * 14 ** random.random()
    most = min(least * random.choice([1.3, 2, 8]), 40)
    kinds = [["disc"], ["disc"], ["disc", "oval"], ["oval", "grain", "box", "rod", "worm"]][
        random.integers(4)
    ]
    touching, cover = random.choice([0.1, 0.4, 0.7]), random.uniform(0.03, 0.45)
    for _ in range(250):
        radius, centre = least * (most / least) ** random.random(), random.uniform(0, SIDE, 2)
        if centres and random.random() < touching:
            other, its_radius = centres[random.integers(len(centres))]
            gap = radius + its_radius - random.uniform(-0.1, 0.6) * min(radius, its_radius)
            angle = random.uniform(0, 2 * np.pi)
            centre = other + gap * np.array([np.cos(angle), np.sin(angle)])
        shape = _outline(random, random.choice(kinds), centre, radius)
        under = np.bincount(labels[shape], minlength=len(centres) + 1)[1:]
        areas = np.bincount(labels.ravel(), minlength=len(centres) + 1)[1:]
        if shape.sum() > 8 and under.sum() < 0.2 * shape.sum() and (under < 0.2 * areas).all():
            centres.append((centre, radius))
            labels[shape & (labels == 0)] = len(centres)
        if np.count_nonzero(labels) > cover * labels.size:
            break
    return labels


def _outline(
    random: np.random.Generator, kind: str, centre: np.ndarray, radius: float
) -> np.ndarray:
    if kind == "disc":
        return np.hypot(*(np.ogrid[:SIDE, :SIDE][k] - centre[1 - k] for k in (0, 1))) <= radius
    corners = {"box": 4, "grain": random.integers(5, 9)}.get(kind, 40)
    angles = np.arange(corners) + 0.5 + (kind == "grain") * random.uniform(-0.4, 0.4, corners)
    points = np.exp(2j * np.pi * angles / corners)
    if kind == "rod":
        points = 0.6 * (points + np.sign(points.real) * random.uniform(1, 4))
    elif kind == "worm":
        points = np.exp(1j * points.real * random.uniform(0.8, 2.6)) * (1.3 + 0.5 * points.imag)
    else:
        longer = random.uniform(1, 1.6)
        points = points.real * longer + 1j * points.imag / longer
    points = points * radius * np.exp(2j * np.pi * random.random()) + complex(*centre)
    canvas = Image.new("1", (SIDE, SIDE))
    ImageDraw.Draw(canvas).polygon([(point.real, point.imag) for point in points], 1)
    return np.asarray(canvas)

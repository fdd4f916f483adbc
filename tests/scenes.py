"""Drawn images whose right segmentation is known, and measures of agreement."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from msseg.readers.source import Source

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "sample_images"

COLOURS = np.array([(70, 130, 220), (30, 120, 30), (200, 40, 40), (250, 240, 120)], np.uint8)

# The columns that have the names of scikit-image's `regionprops`.
SHAPE_MEASURES = [
    "perimeter",
    "axis_major_length",
    "axis_minor_length",
    "eccentricity",
    "solidity",
    "extent",
]


def shapes(zoom=1, noise=3):
    """Return sky, grass, a house and a sun, with their true labels from 0."""
    truth = Image.new("L", (96 * zoom, 64 * zoom))
    pen = ImageDraw.Draw(truth)
    pen.rectangle([zoom * v for v in (0, 44, 96, 64)], 1)
    pen.rectangle([zoom * v for v in (10, 22, 36, 52)], 2)
    pen.ellipse([zoom * v for v in (60, 6, 86, 32)], 3)
    truth = np.asarray(truth)
    grain = np.random.default_rng(0).integers(-noise, noise + 1, (*truth.shape, 3))
    return (COLOURS[truth] + grain).clip(0, 255).astype(np.uint8), truth


def sample(name, size=None):
    image = Image.open(SAMPLES / f"{name}.png")
    return np.asarray(image.resize(size, Image.Resampling.LANCZOS) if size else image)


def read_image(image, **options):
    return Source(image, **options).read()


def pixel_points(image):
    y, x = np.indices(image.shape[:2])
    return np.dstack([x, y, image]).reshape(x.size, -1).astype(float)


def agreement(a, b):
    from sklearn.metrics import adjusted_rand_score

    return adjusted_rand_score(np.ravel(a), np.ravel(b))


def same_partition(a, b):
    pairs = set(zip(np.ravel(a).tolist(), np.ravel(b).tolist(), strict=True))
    return len(pairs) == len(np.unique(a)) == len(np.unique(b))


def count_pieces(labels):
    from skimage import measure

    return measure.label(labels, connectivity=1).max()


def patches(seed=0, noise=0.01):
    """Return six plain patches of values within 0–1, with their true labels from 0."""
    rows, columns = np.indices((90, 120))
    truth = rows // 45 * 3 + columns // 40
    grain = np.random.default_rng(seed).normal(0, noise, truth.shape)
    return np.array([0.2, 0.7, 0.4, 0.95, 0.55, 0.07])[truth] + grain, truth


def discs(centres, radius, shape=(150, 200)):
    """Return true labels: 0 for the background, and a number for each disc."""
    rows, columns = np.indices(shape)
    truth = np.zeros(shape, int)
    for label, (row, column) in enumerate(centres, 1):
        truth[np.hypot(rows - row, columns - column) <= radius] = label
    return truth


def scattered_discs(seed, count=30, shape=(300, 340), radii=(4, 25)):
    """Return true labels of discs, of which about a third touch another."""
    random, placed = np.random.default_rng(seed), []
    rows, columns = np.indices(shape)
    truth = np.zeros(shape, int)
    while len(placed) < count:
        radius, centre = random.uniform(*radii), random.uniform(0, shape)
        if placed and random.random() < 0.3:
            (other, its_radius), angle = placed[-1], random.uniform(0, 7)
            centre = other + (radius + its_radius - 1.5) * np.array([np.cos(angle), np.sin(angle)])
        within = (centre > radius + 1).all() and (centre < np.array(shape) - radius - 2).all()
        if within and all(np.hypot(*(centre - at)) > radius + its - 2 for at, its in placed):
            placed.append((centre, radius))
            truth[np.hypot(rows - centre[0], columns - centre[1]) <= radius] = len(placed)
    return truth


def photographed(brightness, noise=6):
    """Return 8-bit values of a scene from 0 to 1, on a dim background."""
    grain = np.random.default_rng(0).normal(0, noise, brightness.shape)
    return (30 + 160 * brightness + grain).clip(0, 255).astype(np.uint8)


def object_f1(found, truth, overlap=0.5):
    """Return the F1 of objects that are matched by their intersection over union."""
    found, truth = found.astype(int), truth.astype(int)
    shared = np.zeros((found.max() + 1, truth.max() + 1), int)
    np.add.at(shared, (found, truth), 1)
    ours, theirs = shared.sum(axis=1)[1:], shared.sum(axis=0)[1:]
    union = ours[:, None] + theirs - shared[1:, 1:]
    matched = (shared[1:, 1:] > overlap * union).sum()
    return 2 * matched / (np.count_nonzero(ours) + np.count_nonzero(theirs))


def holed():
    """Return a mask for `shapes` that leaves out one rectangle."""
    mask = np.ones((64, 96), bool)
    mask[10:30, 20:50] = False
    return mask

"""Fields with nothing in them: drawn ones, and the empty parts of real micrographs."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import ndimage

from experiments.objects.drawing import SIDE, lines, log_uniform, mottle, waves
from experiments.objects.examples import Example, stretched

_MIN_EMPTY_SIDE = 48  # pixels
_CLEARANCE = 8  # pixels between an empty part and an object, whose glow reaches past its outline


def draw_background(random: np.random.Generator) -> Example:
    """Draw noise, mottling, uneven light and scratches."""
    plane = waves(random, random.choice([0, 0, 0, 0.6, 1]))
    if random.random() < 0.5:
        plane += random.uniform(0, 1.6) * waves(random, log_uniform(random, 1.5, 24))
    else:
        plane += log_uniform(random, 0.2, 10) * mottle(random)
    if random.random() < 0.3:
        plane += log_uniform(random, 1, 30) * waves(random, random.uniform(25, 60))
    if random.random() < 0.15:
        plane += random.normal(0, 5) * lines(random, random.uniform(10, 40))
    return Example(stretched(plane), np.zeros(plane.shape, np.int32))


def camera_noises(examples: Iterable[Example]) -> Iterator[np.ndarray]:
    """Yield each image's largest empty square, mirrored to a field's size and standardised."""
    for plane, labels, _ in examples:
        room = ndimage.distance_transform_cdt(np.pad(labels == 0, 1))[1:-1, 1:-1]
        half = min(room.max() - _CLEARANCE, SIDE // 2)
        if 2 * half >= _MIN_EMPTY_SIDE:
            y, x = np.unravel_index(room.argmax(), room.shape)
            square = plane[y - half : y + half, x - half : x + half]
            square = square - square.mean()
            # What stands far out of it is an object that nobody outlined.
            if np.abs(ndimage.uniform_filter(square, 3)).max() < 5 * square.std():
                yield np.pad(square / square.std(), (0, SIDE - 2 * half), "symmetric")


def real_background(random: np.random.Generator, noise: np.ndarray) -> Example:
    """Return a camera's noise as an empty field shows it, or one with a few bright objects."""
    plane = (
        stretched(noise)
        if random.random() < 0.4
        else log_uniform(random, 0.005, 0.12) * (noise + 2)
    )
    return Example(plane, np.zeros(plane.shape, np.int32))


def few_levels(random: np.random.Generator, values: np.ndarray) -> np.ndarray:
    """Round to a few grey levels. Noise of under a level then leaves flecks where it is flat."""
    levels = log_uniform(random, 6, 80)
    flecks = random.uniform(0, 0.5) * waves(random, random.uniform(0.5, 2), values.shape)
    return np.rint(values * levels + flecks + random.random()) / levels

"""Drawn bacteria: colonies that grow by pushing, seen in phase contrast or in fluorescence."""

import numba
import numpy as np
from scipy import ndimage

from experiments.objects.drawing import SIDE, log_uniform, mottle, smoothed, waves
from experiments.objects.examples import Example, stretched

_MAX_RODS = 700
_GROWTH = 1.04  # of a rod's length in a step
_PUSHES = 8  # after each step


def draw_bacteria(random: np.random.Generator) -> Example:
    """Draw rods that are bright, as those of phase contrast are once they are inverted."""
    radius = log_uniform(random, 1.5, 10)
    labels, outward = _paint(random, _colonies(random, SIDE / radius), radius)
    inside, count = labels > 0, labels.max() + 1
    plane = (1 - outward**2) ** random.uniform(0.25, 0.6)
    if random.random() < 0.5:  # nucleoids and granules
        plane *= np.exp(random.uniform(0, 0.25) * waves(random, radius * random.uniform(0.3, 1)))
    is_hollow = False
    if random.random() < 0.72:
        plane *= inside * random.uniform(0.65, 1) ** random.random(count)[labels]
        # Phase contrast takes the mean of the surroundings off: a halo, and a pale colony's middle.
        halo, near = random.uniform(0.5, 1.7), random.uniform(0.3, 1)
        plane -= halo * (
            near * smoothed(plane, radius * random.uniform(1, 2.5))
            + (1 - near) * smoothed(plane, radius * random.uniform(3, 7))
        )
    else:
        if is_hollow := radius > 3.5 and random.random() < 0.3:  # a stain of the membrane
            plane = random.uniform(0.2, 0.6) + outward**4
        plane *= inside * random.choice([0.8, 0.5, 0.2]) ** random.random(count)[labels]
        plane += random.uniform(0, 0.8) * smoothed(plane, radius * random.uniform(1, 4))
    plane += log_uniform(random, 0.004, 0.05) * mottle(random)
    plane += log_uniform(random, 0.004, 0.04) * waves(random, radius * random.uniform(0.3, 1))
    if random.random() < 0.5:
        plane += _dust(random)
    plane = ndimage.gaussian_filter(plane, max(radius * random.uniform(0.12, 0.58), 0.4))
    if random.random() < 0.4:  # what is dark can get no darker than black
        plane = -np.expm1(-random.uniform(0.3, 1.3) * plane)
    plane += log_uniform(random, 0.004, 0.025 * radius) * waves(random, random.choice([0, 0, 0.6]))
    if not is_hollow and random.random() < 0.12:  # halos and gaps are not objects
        return Example(stretched(-plane), 0 * labels, True)
    return Example(stretched(plane), labels, is_hollow)


def _dust(random: np.random.Generator) -> np.ndarray:
    """Return the faint rings of dust that is out of focus."""
    rings, size = np.zeros((SIDE, SIDE)), log_uniform(random, 1.5, 7)
    for place in random.uniform(0, SIDE, (random.integers(1, 8), 2, 1, 1)):
        outward = np.hypot(*(np.indices(rings.shape) - place)) / size
        ripple = np.cos(random.uniform(3, 5) * outward + random.uniform(0, 7))
        rings += random.uniform(0.05, 0.35) * ripple * np.exp(-(outward**2) / 1.5)
    return rings


def _colonies(random: np.random.Generator, side: float) -> np.ndarray:
    """Return the x, y, angle and half shaft of rods of radius 1, in a field of this side."""
    longest, variety = log_uniform(random, 4.2, 20), random.choice([0.1, 0.2, 0.35])
    cover = random.choice([0.01, 0.03, 0.1, 0.2, 0.4, 0.7])
    count = int(np.clip(cover * side**2 / (1.4 * longest), 1, _MAX_RODS))
    founders = max(count >> random.choice([0, 1, 2, 3, 5, 7, 9]), 1)
    rods = random.uniform(
        [0.1 * side, 0.1 * side, 0, 0.5], [0.9 * side, 0.9 * side, 7, 1], (founders, 4)
    )
    ends = longest * np.exp(random.normal(0, variety, founders))
    rods[:, 3] = (rods[:, 3] * ends / 2 - 1).clip(0)
    contact = random.uniform(1.8, 2.3)
    _push(rods, contact, 5 * _PUSHES)
    while len(rods) < count:
        rods[:, 3] = (rods[:, 3] + 1) * _GROWTH - 1
        dividing = 2 * rods[:, 3] + 2 > ends
        daughters = rods[dividing].repeat(2, axis=0)
        shifts = np.resize([0.5, -0.5], len(daughters)) * (daughters[:, 3] + 1)
        daughters[:, 0] += shifts * np.cos(daughters[:, 2])
        daughters[:, 1] += shifts * np.sin(daughters[:, 2])
        daughters[:, 2] += random.normal(0, 0.1, len(daughters))
        daughters[:, 3] = (np.abs(shifts) - 1).clip(0)
        rods = np.concatenate([rods[~dividing], daughters])
        ends = np.append(
            ends[~dividing], longest * np.exp(random.normal(0, variety, len(daughters)))
        )
        _push(rods, contact, _PUSHES)
    _push(rods, contact, 6 * _PUSHES)
    return rods


@numba.njit(fastmath=True)
def _push(rods: np.ndarray, contact: float, rounds: int) -> None:
    """Move and turn apart the rods whose shafts are nearer than `contact`."""
    for _ in range(rounds):
        headings = np.exp(1j * rods[:, 2])
        for a in range(len(rods)):
            for b in range(a):
                gap = complex(rods[b, 0] - rods[a, 0], rods[b, 1] - rods[a, 1])
                if gap.real**2 + gap.imag**2 > (rods[a, 3] + rods[b, 3] + contact) ** 2:
                    continue
                on_a = on_b = 0.0  # the nearest points of the shafts, by turns
                for _ in range(6):
                    on_a = ((gap + on_b * headings[b]) * np.conj(headings[a])).real
                    on_a = min(max(on_a, -rods[a, 3]), rods[a, 3])
                    on_b = ((on_a * headings[a] - gap) * np.conj(headings[b])).real
                    on_b = min(max(on_b, -rods[b, 3]), rods[b, 3])
                gap += on_b * headings[b] - on_a * headings[a]
                distance = abs(gap)
                if distance < contact:
                    push = 0.3 * (contact - distance) * gap / (distance + 1e-6)
                    for side in (-1, 1):
                        rod, arm = (b, on_b) if side > 0 else (a, on_a)
                        force = side * push
                        rods[rod, 0] += force.real
                        rods[rod, 1] += force.imag
                        torque = arm * (force * np.conj(headings[rod])).imag
                        rods[rod, 2] += 2 * torque / (rods[rod, 3] + 1) ** 2


def _paint(
    random: np.random.Generator, rods: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels of the rods, somewhat bent, and how far out in its own each pixel lies."""
    labels, outward = np.zeros((SIDE, SIDE), np.int32), np.ones((SIDE, SIDE))
    rows, columns = np.indices(labels.shape) / radius
    bend, length = random.choice([0.1, 0.4, 0.8]), 5 * radius
    places = columns + 1j * rows + bend * (waves(random, length) + 1j * waves(random, length))
    for label, (x, y, angle, shaft) in enumerate(rods, 1):
        reach = (shaft + 2 + 3 * bend) * np.array([-1, 1])
        box = tuple(slice(*((at + reach) * radius).clip(0, SIDE).astype(int)) for at in (y, x))
        own = (places[box] - complex(x, y)) * np.exp(-1j * angle)
        distances = np.abs(own - own.real.clip(-shaft, shaft)) * random.uniform(0.95, 1.08)
        if shaft > 2 and random.random() < 0.2:  # the waist of one that will divide
            distances *= 1 + random.uniform(0, 0.3) * np.exp(-2 * own.real**2)
        taken = distances < outward[box]
        labels[box][taken], outward[box][taken] = label, distances[taken]
    return labels, outward

"""Cut and spoil z-stacks for the 3-D network, and show them to the flat one first."""

import math
from collections.abc import Sequence

import numpy as np
from PIL import Image
from scipy import ndimage

from experiments.objects.batches import softly_clipped
from experiments.objects.drawing import log_uniform, waves
from experiments.objects.drawn_volumes import draw_volume
from experiments.objects.examples import Example
from msseg.segmenters.objects.inputs import Signal
from msseg.segmenters.objects.network import VOLUME_INPUT_CHANNELS, slice_inputs

_SHAPES = {(32, 64, 64): 0.55, (48, 56, 56): 0.2, (22, 80, 80): 0.17, (7, 96, 96): 0.08}

Piece = tuple[np.ndarray, np.ndarray, np.ndarray]  # inputs, the slices' odds, and targets


def draw_pieces(random: np.random.Generator, stacks: Sequence[Example]) -> list[Piece]:
    """Return a part of an outlined stack, and a drawn one. Crowded stacks have more to teach."""
    counts = np.array([each.labels.max() for each in stacks]) ** 0.7
    stack = stacks[random.choice(len(stacks), p=counts / counts.sum())]
    shapes = [tuple(each) for each in random.choice([*_SHAPES], 2, p=[*_SHAPES.values()])]
    volumes = _cut(random, stack, shapes[0]), draw_volume(random, shapes[1])
    return [_piece(random, *each) for each in volumes]


def _cut(
    random: np.random.Generator, stack: Example, shape: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """Return a turned, stretched and noisier part around some object."""
    plain = random.random() < 0.35
    zoom = 1 if plain else log_uniform(random, 0.6, 1.4)
    angle = random.integers(4) * np.pi / 2 if plain else random.uniform(0, 2 * np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = turn * [random.choice([-1, 1]), 1] / zoom
    inside = np.flatnonzero(stack.labels)
    centre = np.unravel_index(random.choice(inside), stack.labels.shape)
    centre = (centre + random.normal(0, [7, 10, 10])).round()
    affine = np.column_stack([matrix, centre[1:] - matrix @ shape[1:] / 2])[::-1, [1, 0, 2]].ravel()
    step = 1 if random.random() < 0.65 else log_uniform(random, 0.7, 2)
    slices = np.arange(0, len(stack.labels), step).astype(int)
    first = np.clip(centre[0] / step - shape[0] / 2, 0, max(len(slices) - shape[0], 0))
    slices = slices[int(first) :][: shape[0]][:: random.choice([1, 1, -1])]
    how = shape[:0:-1], Image.Transform.AFFINE, affine
    smooth = random.choice([Image.Resampling.NEAREST, Image.Resampling.BILINEAR])
    values = np.array([Image.fromarray(stack.plane[z]).transform(*how, smooth) for z in slices])
    labels = np.array([Image.fromarray(stack.labels[z] + 1).transform(*how) for z in slices]) - 1
    if random.random() < 0.3:
        values = np.sign(values) * np.abs(values) ** log_uniform(random, 0.75, 1.3)
    if random.random() < 0.35:  # some nuclei are dimmer than others
        values = values * np.exp(random.uniform(0.1, 0.5) * waves(random, (4, 9, 9), values.shape))
    if random.random() < 0.4:  # fewer photons
        noise = log_uniform(random, 0.015, 0.12)
        spread = noise * np.sqrt(values.clip(0) + random.uniform(0.05, 1))
        values = (values + spread * random.standard_normal(values.shape) + noise) / (1 + 2 * noise)
    return values, labels


def _piece(random: np.random.Generator, values: np.ndarray, labels: np.ndarray) -> Piece:
    """A label of -1 lies outside the stack."""
    gain = log_uniform(random, *([0.7, 1.4], [0.3, 1], [1, 3])[random.choice(3, p=[0.8, 0.1, 0.1])])
    values, used = softly_clipped(gain * values + random.normal(0, 0.03)), labels >= 0
    if random.random() < 0.06:  # a mask
        used &= waves(random, random.uniform(6, 30), used.shape[1:]) < random.uniform(0.3, 1.5)
    signals = np.array([values * used, used], np.float32).swapaxes(0, 1)
    features, odds = zip(*(slice_inputs(Signal(*each)) for each in signals), strict=True)
    targets = _targets(labels * used)
    targets[4] *= used
    inputs = np.array([each.values[..., :VOLUME_INPUT_CHANNELS] for each in features])
    return inputs, np.array(odds, np.float32), targets


def _targets(labels: np.ndarray) -> np.ndarray:
    """Return the flat network's targets, the offset in slices a radius, and its unit of error."""
    where = np.nonzero(labels)
    owners, count = labels[where], labels.max() + 1
    volumes = np.bincount(owners, minlength=count).clip(1)

    def mean(values: np.ndarray) -> np.ndarray:
        return (np.bincount(owners, values, count) / volumes)[owners]

    sections = where[0] * count + owners
    radii = np.exp(mean(np.log(np.bincount(sections)[sections] / math.pi) / 2)).clip(1.5)
    deep, down, across = ((mean(each) - each) / radii for each in where)
    # An error along z counts by the object's height, of which a ball has √5 deviations a side.
    heights = np.sqrt(5 * mean(deep**2) + 1 / radii**2)
    targets = np.zeros((7, *labels.shape), np.float32)
    targets[4], targets[6] = 0.7, 1
    weights = (10 / radii).clip(0.7, 2)
    targets[:, *where] = owners > 0, down, across, np.log(radii), weights, deep, heights
    # The background beside an object counts as much, or else outlines would be drawn too wide.
    targets[4] = ndimage.maximum_filter(targets[4], 7)
    return targets

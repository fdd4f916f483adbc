"""A small U-Net that tells each pixel of its object. `make fit-objects` fits its weights."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msseg.groupings.objects.convolution import (
    Features,
    Layer,
    add_doubled,
    convolved,
    make_layer,
    mixed,
    pooled,
)
from msseg.groupings.objects.inputs import INPUTS, Signal, network_inputs
from msseg.runtime.jit import compiled
from msseg.runtime.npy import load_archive
from msseg.runtime.threads import Threads

WEIGHTS = Path(__file__).with_name("network.npz")
LEVELS = 4
STRIDE = 2**LEVELS  # pixels a side of one at the deepest level
OUTPUTS = 5


class Fields(NamedTuple):
    """What the network says of each pixel, as float32."""

    odds: np.ndarray  # the logarithm of those of lying in a bright object
    offsets: tuple[np.ndarray, ...]  # to the object's centre along each axis, in its radii
    log_radii: np.ndarray
    trust: np.ndarray  # the logarithm of the odds that the offset is right


def predict(signal: Signal, threads: Threads) -> Fields:
    shape, layers = signal.sums.shape, iter(fitted_layers(WEIGHTS))
    height, width = (-(-side // STRIDE) * STRIDE // 2 for side in shape)
    features = Features.zeros(height, width, INPUTS)
    network_inputs(signal, features.values)
    skips: list[Features] = []
    for level in range(LEVELS):
        features = pooled(features) if level else features
        for _ in range(2):
            features = convolved(features, next(layers), threads)
        skips.append(features)
    skips.pop()
    for _ in range(LEVELS):
        features = mixed(convolved(features, next(layers), threads), next(layers))
        if skips:
            add_doubled(features.framed, features := skips.pop())
    unfold(features.framed, signal.shares, planes := np.empty((OUTPUTS, *shape), np.float32))
    odds, down, across, log_radii, trust = planes
    return Fields(odds, (down, across), log_radii, trust)


@compiled
def unfold(framed: np.ndarray, shares: np.ndarray, planes: np.ndarray) -> None:
    """Each output has a channel for each pixel of a square of 2×2. No object is under a mask."""
    for y in range(planes.shape[1]):
        squares = framed[y // 2 + 1, 1:]
        for output in range(len(planes)):
            row, first = planes[output, y], 4 * output + 2 * (y & 1)
            for x in range(len(row)):
                row[x] = squares[np.uint64(x >> 1), np.uint64(first + (x & 1))]
        for x in range(planes.shape[2]):
            if not shares[y, x]:
                planes[0, y, x] = 0


@functools.cache
def fitted_layers(path: Path) -> list[Layer]:
    with path.open("rb") as file:
        arrays = load_archive(file)
    return [make_layer(arrays[f"kernel{k}"], arrays[f"bias{k}"]) for k in range(len(arrays) // 2)]

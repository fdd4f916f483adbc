"""A small U-Net that tells each pixel of its object. `make fit-objects` fits its weights."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msseg.image.windows import Shape
from msseg.runtime.jit import compiled
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import load_archive
from msseg.segmenters.objects.convolution import (
    Features,
    Layer,
    add_doubled,
    convolved,
    make_layer,
    mixed,
    pooled,
)
from msseg.segmenters.objects.inputs import INPUTS, Signal, network_inputs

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


# The fields of a volume. The flat network sees each slice, and a 3-D U-Net joins what it says.
#
# That network counts in slices and is not told how far apart they are, which files often get wrong.
# A volume is held as a list of its slices' features.

VOLUME_WEIGHTS = WEIGHTS.with_name("volumes.npz")
VOLUME_LEVELS, VOLUME_INPUTS, VOLUME_OUTPUTS = 3, INPUTS + 4 * OUTPUTS, OUTPUTS + 1
DEEPEST = 6  # pixels; slices that are farther apart are taken to be this near
_THINNEST = 12  # pixels; a thinner volume has no room for one object above another
_SURE = 4  # the odds that the slices tell are drawn in to this
_CAUTION = 0.7  # is taken off the odds, or else dim objects are outlined too wide


def is_thick(shape: Shape, depth: float) -> bool:
    """Tell whether the 3-D network has a say."""
    return len(shape) == 3 and shape[0] * depth >= _THINNEST


def predict_volume(signal: Signal, depth: float, threads: Threads) -> Fields:
    """The slices are `depth` pixels apart."""
    count = len(signal.sums)
    if not is_thick(signal.sums.shape, depth):
        return _predict_thin(signal, depth, threads)
    first, *between, last = fitted_layers(VOLUME_WEIGHTS)
    odds, layers = np.empty(signal.sums.shape, np.float32), iter(between)

    def enter(z: int) -> Features:
        features, odds[z] = slice_inputs(Signal(signal.sums[z], signal.shares[z]))
        return convolved(features, first, Threads())

    skips = [_convolved(threads.map(enter, range(count)), next(layers), threads)]
    for _ in range(VOLUME_LEVELS - 1):
        halved = _convolved(_pooled(skips[-1]), next(layers), threads)
        skips.append(_convolved(halved, next(layers), threads))
    volume = skips.pop()
    while skips:
        narrow, small, volume = next(layers), volume, skips.pop()
        for z, features in enumerate(volume):
            add_doubled(mixed(small[z // 2], narrow).framed, features)
        volume = _convolved(volume, next(layers), threads)

    planes = np.empty((count, VOLUME_OUTPUTS, *odds.shape[1:]), np.float32)
    for z, features in enumerate(volume):
        unfold(mixed(features, last).framed, signal.shares[z], planes[z])
    change, down, across, log_radii, trust, deep = planes.swapaxes(0, 1)
    odds += change
    odds -= _CAUTION
    deep *= depth
    return Fields(odds, (deep, down, across), log_radii, trust)


def slice_inputs(signal: Signal) -> tuple[Features, np.ndarray]:
    """Return what the 3-D network is shown of a slice, and the odds that it is to correct."""
    odds, offsets, log_radii, trust = predict(signal, Threads())
    odds, chances = _SURE * np.tanh(odds / _SURE), (1 + np.tanh(odds / 2)) / 2
    of_objects = (*offsets, log_radii / 2, np.tanh(trust / 2))  # these mean nothing on the ground
    planes = np.stack([odds / _SURE, *(chances * each for each in of_objects)], axis=-1)
    planes *= signal.shares[..., None] > 0
    stride = 2**VOLUME_LEVELS
    height, width = (-(-side // stride) * stride // 2 for side in odds.shape)
    features = Features.zeros(height, width, VOLUME_INPUTS)
    network_inputs(signal, features.values)
    for corner, (y, x) in enumerate(np.ndindex(2, 2)):
        part, first = planes[y::2, x::2], INPUTS + OUTPUTS * corner
        features.values[: part.shape[0], : part.shape[1], first : first + OUTPUTS] = part
    return features, odds


def _convolved(volume: list[Features], layer: Layer, threads: Threads) -> list[Features]:
    """A 3×3×3 convolution is a 3×3 one of three slices' channels side by side."""
    blank = np.zeros_like(volume[0].framed)
    slices = [blank, *(each.framed for each in volume), blank]

    def of_slice(z: int) -> Features:
        slab = volume[z]._replace(framed=np.concatenate(slices[z : z + 3], axis=2))
        return convolved(slab, layer, Threads())

    return threads.map(of_slice, range(len(volume)))


def _pooled(volume: list[Features]) -> list[Features]:
    pairs = zip(volume[::2], [*volume[1::2], volume[-1]], strict=False)
    return [pooled(a._replace(framed=np.maximum(a.framed, b.framed))) for a, b in pairs]


def _predict_thin(signal: Signal, depth: float, threads: Threads) -> Fields:
    """Take the slices as they are seen, with every object's centre halfway up."""
    count = len(signal.sums)
    planes = np.empty((OUTPUTS, *signal.sums.shape), np.float32)

    def of_slice(z: int) -> None:
        odds, offsets, *rest = predict(Signal(signal.sums[z], signal.shares[z]), Threads())
        planes[:, z] = odds, *offsets, *rest

    threads.map(of_slice, range(count))
    odds, down, across, log_radii, trust = planes
    deep = ((count - 1) / 2 - np.arange(count, dtype=np.float32))[:, None, None] * depth
    return Fields(odds, (deep / np.exp(log_radii), down, across), log_radii, trust)

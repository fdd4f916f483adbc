"""Two small U-Nets that predict each pixel's object. `make fit-objects` trains them.

In a volume, the 2-D network sees each slice, and the 3-D one refines its predictions. That one
counts in slices and is not told their spacing, which files often get wrong.
"""

import functools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msseg.image.windows import Shape
from msseg.runtime.jit import compiled
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import load_archive
from msseg.segmenters.objects.convolution import (
    FeatureMap,
    Layer,
    add_upsampled,
    conv1x1,
    conv3x3_relu,
    make_layer,
    max_pool,
)
from msseg.segmenters.objects.inputs import INPUT_CHANNELS, Signal, fill_inputs

WEIGHTS_FILE = Path(__file__).with_name("network.npz")
DEPTHS = 2, 2, 3, 3  # layers on the way down, at each resolution of the U-Net
OUTPUTS = 5  # for each pixel: foreground logit, y and x offsets, log radius, trust logit

VOLUME_WEIGHTS_FILE = Path(__file__).with_name("volumes.npz")
VOLUME_LEVELS = 3
VOLUME_INPUT_CHANNELS = INPUT_CHANNELS + 4 * OUTPUTS  # with the 2-D outputs of a block's pixels
VOLUME_OUTPUTS = OUTPUTS + 1  # and the z offset

MAX_SPACING = 6  # pixels; slices that are farther apart are taken to be this near
_MIN_THICKNESS = 12  # pixels; a thinner volume has no room for one object above another
_LOGIT_LIMIT = 4  # the 2-D foreground logits are squashed to within ± this for the 3-D network
_LOGIT_BIAS = 0.7  # is taken off the 3-D foreground logits, or dim objects are outlined too wide


class Prediction(NamedTuple):
    """What a network predicts, as float32 arrays of the signal's shape."""

    foreground_logit: np.ndarray  # that the pixel lies in a bright object
    offsets: tuple[np.ndarray, ...]  # to the object's centre along (z,) y and x, in its radii
    log_radii: np.ndarray  # of the object in pixels; in a volume, of its sections in the slices
    trust_logit: np.ndarray  # that the offset is right


def predict(signal: Signal, threads: Threads) -> Prediction:
    """Run the 2-D network on a plane."""
    layers = iter(load_layers(WEIGHTS_FILE))
    features = _input_map(signal, len(DEPTHS), INPUT_CHANNELS)
    skips = []
    for level, depth in enumerate(DEPTHS):
        if level > 0:
            skips.append(features)
            features = max_pool(features)
        for _ in range(depth):
            features = conv3x3_relu(features, next(layers), threads)
    for _ in DEPTHS:
        features = conv1x1(conv3x3_relu(features, next(layers), threads), next(layers))
        if skips:
            add_upsampled(features.padded, skips[-1])
            features = skips.pop()

    planes = np.empty((OUTPUTS, *signal.weighted.shape), np.float32)
    _pixel_shuffle(features.padded, signal.coverage, planes)
    foreground_logit, dy, dx, log_radii, trust_logit = planes
    return Prediction(foreground_logit, (dy, dx), log_radii, trust_logit)


def predict_volume(signal: Signal, spacing: float, threads: Threads) -> Prediction:
    """Run both networks on a volume whose slices are `spacing` pixels apart.

    A volume's activations are held as a list, with a feature map for each slice.
    """
    shape = signal.weighted.shape
    if not is_thick_volume(shape, spacing):
        return _predict_thin_volume(signal, spacing, threads)
    first, *hidden, last = load_layers(VOLUME_WEIGHTS_FILE)
    layers = iter(hidden)
    foreground_logit = np.empty(shape, np.float32)

    def first_layer(z: int) -> FeatureMap:
        features, foreground_logit[z] = slice_inputs(signal.slice_at(z))
        return conv3x3_relu(features, first, Threads())

    skips = [_conv3d_relu(threads.map(first_layer, range(shape[0])), next(layers), threads)]
    for _ in range(VOLUME_LEVELS - 1):
        halved = _conv3d_relu(_max_pool3d(skips[-1]), next(layers), threads)
        skips.append(_conv3d_relu(halved, next(layers), threads))
    volume = skips.pop()
    while skips:
        coarse = volume
        volume = skips.pop()
        projection = next(layers)
        for z, features in enumerate(volume):
            add_upsampled(conv1x1(coarse[z // 2], projection).padded, features)
        volume = _conv3d_relu(volume, next(layers), threads)

    planes = np.empty((shape[0], VOLUME_OUTPUTS, *shape[1:]), np.float32)
    for z, features in enumerate(volume):
        _pixel_shuffle(conv1x1(features, last).padded, signal.coverage[z], planes[z])
    correction, dy, dx, log_radii, trust_logit, dz = planes.swapaxes(0, 1)
    foreground_logit += correction
    foreground_logit -= _LOGIT_BIAS
    dz *= spacing
    return Prediction(foreground_logit, (dz, dy, dx), log_radii, trust_logit)


def is_thick_volume(shape: Shape, spacing: float) -> bool:
    """Tell whether an image is a volume that is thick enough for the 3-D network."""
    return len(shape) == 3 and shape[0] * spacing >= _MIN_THICKNESS


def slice_inputs(signal: Signal) -> tuple[FeatureMap, np.ndarray]:
    """Return the 3-D network's input for one slice, and the foreground logit that it corrects."""
    logit, offsets, log_radii, trust_logit = predict(signal, Threads())
    probability = (1 + np.tanh(logit / 2)) / 2
    logit = _LOGIT_LIMIT * np.tanh(logit / _LOGIT_LIMIT)
    # These mean nothing in the background, so they are faded out there.
    of_objects = (*offsets, log_radii / 2, np.tanh(trust_logit / 2))
    planes = np.stack([logit / _LOGIT_LIMIT, *(probability * p for p in of_objects)], axis=-1)
    planes *= signal.coverage[..., None] > 0

    features = _input_map(signal, VOLUME_LEVELS, VOLUME_INPUT_CHANNELS)
    for corner, (y, x) in enumerate(np.ndindex(2, 2)):
        pixels = planes[y::2, x::2]
        channel = INPUT_CHANNELS + OUTPUTS * corner
        features.values[: pixels.shape[0], : pixels.shape[1], channel : channel + OUTPUTS] = pixels
    return features, logit


@functools.cache
def load_layers(path: Path) -> list[Layer]:
    """Read a network's trained layers, in the order of their use."""
    with path.open("rb") as file:
        arrays = load_archive(file)
    return [make_layer(arrays[f"kernel{k}"], arrays[f"bias{k}"]) for k in range(len(arrays) // 2)]


def _input_map(signal: Signal, levels: int, channels: int) -> FeatureMap:
    """Return the inputs for a plane, padded so that each level of a U-Net can halve them."""
    stride = 2**levels
    height, width = (math.ceil(side / stride) * stride // 2 for side in signal.weighted.shape)
    features = FeatureMap.zeros(height, width, channels)
    fill_inputs(signal, features.values)
    return features


@compiled
def _pixel_shuffle(padded: np.ndarray, coverage: np.ndarray, planes: np.ndarray) -> None:
    """Spread each output's four channels over 2×2 pixels of its plane. Masked logits become 0."""
    for y in range(planes.shape[1]):
        blocks = padded[y // 2 + 1, 1:]
        for output in range(len(planes)):
            row = planes[output, y]
            channel = 4 * output + 2 * (y & 1)
            for x in range(len(row)):
                row[x] = blocks[np.uint64(x >> 1), np.uint64(channel + (x & 1))]
        for x in range(planes.shape[2]):
            if not coverage[y, x]:
                planes[0, y, x] = 0


def _conv3d_relu(volume: list[FeatureMap], layer: Layer, threads: Threads) -> list[FeatureMap]:
    """Apply a 3×3×3 convolution, as a 3×3 one of three slices' channels side by side."""
    blank = np.zeros_like(volume[0].padded)
    slices = [blank, *(features.padded for features in volume), blank]

    def convolve(z: int) -> FeatureMap:
        slab = volume[z]._replace(padded=np.concatenate(slices[z : z + 3], axis=2))
        return conv3x3_relu(slab, layer, Threads())

    return threads.map(convolve, range(len(volume)))


def _max_pool3d(volume: list[FeatureMap]) -> list[FeatureMap]:
    """Return the maximum of each 2×2×2 voxels. An odd last slice is paired with itself."""
    pairs = zip(volume[::2], [*volume[1::2], volume[-1]], strict=False)
    return [max_pool(a._replace(padded=np.maximum(a.padded, b.padded))) for a, b in pairs]


def _predict_thin_volume(signal: Signal, spacing: float, threads: Threads) -> Prediction:
    """Run the 2-D network on each slice, and put every object's centre in the middle slice."""
    count = len(signal.weighted)
    planes = np.empty((OUTPUTS, *signal.weighted.shape), np.float32)

    def predict_slice(z: int) -> None:
        logit, offsets, log_radii, trust_logit = predict(signal.slice_at(z), Threads())
        planes[:, z] = logit, *offsets, log_radii, trust_logit

    threads.map(predict_slice, range(count))
    logit, dy, dx, log_radii, trust_logit = planes
    to_middle = ((count - 1) / 2 - np.arange(count, dtype=np.float32))[:, None, None] * spacing
    return Prediction(logit, (to_middle / np.exp(log_radii), dy, dx), log_radii, trust_logit)

"""The network's layers, on float32 arrays of (rows, columns, channels).

A 3×3 convolution is done by Winograd's F(4×4, 3×3) (Lavin and Gray, 2016), which takes a quarter
of the multiplications. Each value is summed in one order, wherever it lies and whichever thread
computes it, so results do not depend on tiles or cores.

Channels are padded to whole SIMD vectors. `lanes.load` and `lanes.store` index memory in vectors.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from msseg.runtime import LANES, lanes
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.threads import Threads, spans

# A patch is 4×4 pixels of output, which are computed from 6×6 pixels of input.
_COEFFICIENTS = 36  # of a transformed patch, in each channel
_PATCH_FLOATS = _COEFFICIENTS * LANES
_PATCHES_PER_BATCH = 24  # a multiple of the 6 that `_multiply_six` takes
_PATCHES_PER_TASK = 40 * _PATCHES_PER_BATCH
_KERNEL_TRANSFORM = (  # Winograd's matrix G
    np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
).astype(np.float32)


class Layer(NamedTuple):
    """A convolution's parameters, laid out for the compiled loops."""

    weights: np.ndarray  # (36 for 3×3 or 1 for 1×1, output vectors, input channels, LANES)
    bias: np.ndarray


class FeatureMap(NamedTuple):
    """A layer's activations, with a border of zeros that is wide enough for every patch."""

    padded: np.ndarray
    height: int
    width: int

    @classmethod
    def zeros(cls, height: int, width: int, channels: int) -> "FeatureMap":
        """Return an empty map, padded to whole patches and whole vectors."""
        shape = height + -height % 4 + 2, width + -width % 4 + 2, channels + -channels % LANES
        return cls(np.zeros(shape, np.float32), height, width)

    @property
    def values(self) -> np.ndarray:
        """A view without the border."""
        return self.padded[1 : self.height + 1, 1 : self.width + 1]


def make_layer(kernel: np.ndarray, bias: np.ndarray) -> Layer:
    """Prepare a kernel of (outputs, inputs, 3, 3) or (outputs, inputs, 1, 1) for use."""
    outputs, inputs, side, _ = kernel.shape
    padding = -outputs % LANES
    kernel = np.pad(kernel.astype(np.float32), [(0, padding), (0, 0), (0, 0), (0, 0)])
    kernel = kernel.reshape(-1, LANES, inputs, side, side).transpose(3, 4, 0, 2, 1).copy()
    if side == 3:
        for _axis in "xy":
            kernel = np.einsum("ay,xy...->ax...", _KERNEL_TRANSFORM, kernel)
    weights = kernel.reshape(-1, kernel.shape[2], inputs, LANES)
    return Layer(np.ascontiguousarray(weights), np.pad(bias, (0, padding)))


def conv3x3_relu(features: FeatureMap, layer: Layer, threads: Threads) -> FeatureMap:
    """Apply a 3×3 convolution, and set its negative values to 0."""
    out = FeatureMap.zeros(features.height, features.width, len(layer.bias))

    def convolve(span: slice) -> None:
        batch = _PATCHES_PER_BATCH, _COEFFICIENTS
        patches = np.zeros((*batch, features.padded.shape[2]), np.float32)
        products = np.zeros((*batch, out.padded.shape[2]), np.float32)
        _winograd(features.padded, layer, span.start, span.stop, patches, products, out)

    count = math.ceil(out.height / 4) * math.ceil(out.width / 4)
    threads.map(convolve, spans(count, _PATCHES_PER_TASK))
    return out


def conv1x1(features: FeatureMap, layer: Layer) -> FeatureMap:
    """Apply a 1×1 convolution. The result's border holds the bias, and not zeros."""
    padded = np.empty((*features.padded.shape[:2], len(layer.bias)), np.float32)
    _conv1x1(features.padded, layer, padded)
    return features._replace(padded=padded)


def max_pool(features: FeatureMap) -> FeatureMap:
    """Return the maximum of each 2×2 pixels."""
    out = FeatureMap.zeros(features.height // 2, features.width // 2, features.padded.shape[2])
    _max_pool(features.padded, out)
    return out


@compiled
def add_upsampled(coarse: np.ndarray, fine: FeatureMap) -> None:
    """Add each pixel of the padded array `coarse` to the 2×2 pixels of `fine` that it covers."""
    vectors = coarse.shape[2] // LANES
    for y in range(fine.height):
        target, source = fine.padded[y + 1], coarse[y // 2 + 1]
        for x in range(fine.width):
            for vector in range(vectors):
                at = (x + 1) * vectors + vector
                added = lanes.load(source, (x // 2 + 1) * vectors + vector)
                lanes.store(target, at, lanes.load(target, at) + added)


@compiled
def _max_pool(padded: np.ndarray, out: FeatureMap) -> None:
    vectors = padded.shape[2] // LANES
    for y in range(out.height):
        upper, lower, target = padded[2 * y + 1], padded[2 * y + 2], out.padded[y + 1]
        for x in range(out.width):
            for vector in range(vectors):
                at = (2 * x + 1) * vectors + vector
                left = lanes.maximum(lanes.load(upper, at), lanes.load(lower, at))
                at += vectors
                right = lanes.maximum(lanes.load(upper, at), lanes.load(lower, at))
                lanes.store(target, (x + 1) * vectors + vector, lanes.maximum(left, right))


@compiled
def _conv1x1(padded: np.ndarray, layer: Layer, out: np.ndarray) -> None:
    height, width, channels = padded.shape
    pixels = height * width
    vectors = layer.weights.shape[1]
    for group in range(0, pixels, 6):
        first = min(group, pixels - 6)  # the last six overlap those before
        for vector in range(vectors):
            bias = lanes.load(layer.bias, vector)
            sums = _multiply_six(padded, first * channels, channels, layer.weights[0, vector], bias)
            _store_all(out, first * vectors + vector, vectors, sums)


@compiled
def _winograd(
    padded: np.ndarray,
    layer: Layer,
    start: int,
    stop: int,
    patches: np.ndarray,
    products: np.ndarray,
    out: FeatureMap,
) -> None:
    """Convolve the patches `start` to `stop`, in reading order, and add the bias and the ReLU.

    `patches` and `products` are scratch space for a batch: (patches, 36, input or output channels).
    """
    width, channels = padded.shape[1:]
    patches_per_row = width // 4
    ins, outs = channels // LANES, layer.weights.shape[1]  # vectors per pixel
    halfway = lanes.scratch(_PATCH_FLOATS)  # a patch whose columns alone are transformed
    for first in range(start, stop, _PATCHES_PER_BATCH):
        count = min(_PATCHES_PER_BATCH, stop - first)

        # 1. Transform the input of each patch: its columns, and then its rows.
        for patch in range(count):
            top = (first + patch) // patches_per_row * 4
            left = (first + patch) % patches_per_row * 4
            for vector in range(ins):
                for x in range(6):
                    column = _load_six(padded, (top * width + left + x) * ins + vector, width * ins)
                    _store_all(halfway, x, 6, _transform_input(column))
                for y in range(6):
                    row = _transform_input(_load_six(halfway, 6 * y, 1))
                    _store_all(patches, (_COEFFICIENTS * patch + 6 * y) * ins + vector, ins, row)

        # 2. Multiply each coefficient's channels by its own matrix of weights.
        for coefficient in range(_COEFFICIENTS):
            for vector in range(outs):
                weights = layer.weights[coefficient, vector]
                zero = lanes.splat(0)
                for patch in range(0, count, 6):
                    at = _COEFFICIENTS * patch + coefficient
                    step = _COEFFICIENTS * channels
                    sums = _multiply_six(patches, at * channels, step, weights, zero)
                    _store_all(products, at * outs + vector, _COEFFICIENTS * outs, sums)

        # 3. Transform the products back, and store the pixels that lie within the map.
        for patch in range(count):
            top = (first + patch) // patches_per_row * 4
            left = (first + patch) % patches_per_row * 4
            for vector in range(outs):
                for x in range(6):
                    at = (_COEFFICIENTS * patch + x) * outs + vector
                    _store_all(halfway, x, 6, _transform_output(_load_six(products, at, 6 * outs)))
                bias = lanes.load(layer.bias, vector)
                for y in range(min(4, out.height - top)):
                    values = _transform_output(_load_six(halfway, 6 * y, 1))
                    at = ((top + y + 1) * width + left + 1) * outs + vector
                    for x in range(4):
                        if left + x < out.width:
                            activation = lanes.maximum(values[x] + bias, 0)
                            lanes.store(out.padded, at + x * outs, activation)


@inlined
def _multiply_six(
    rows: np.ndarray, start: int, step: int, weights: np.ndarray, initial: Any
) -> tuple[Any, ...]:
    """Multiply six rows, `step` floats apart, by (inputs, LANES) weights, and add `initial`.

    The six sums stay in registers, and each vector of weights is loaded once for all of them.
    """
    a = b = c = d = e = f = initial
    for k in range(len(weights)):
        weight = lanes.load(weights, k)
        at = start + k
        a = a + weight * lanes.splat_from(rows, at)
        b = b + weight * lanes.splat_from(rows, at + step)
        c = c + weight * lanes.splat_from(rows, at + 2 * step)
        d = d + weight * lanes.splat_from(rows, at + 3 * step)
        e = e + weight * lanes.splat_from(rows, at + 4 * step)
        f = f + weight * lanes.splat_from(rows, at + 5 * step)
    return a, b, c, d, e, f


@inlined
def _load_six(memory: Any, start: int, step: int) -> tuple[Any, ...]:
    """Load six vectors that are `step` vectors apart."""
    return (
        lanes.load(memory, start),
        lanes.load(memory, start + step),
        lanes.load(memory, start + 2 * step),
        lanes.load(memory, start + 3 * step),
        lanes.load(memory, start + 4 * step),
        lanes.load(memory, start + 5 * step),
    )


@inlined
def _store_all(memory: Any, start: int, step: int, vectors: tuple[Any, ...]) -> None:
    """Store vectors `step` vectors apart."""
    for k in range(len(vectors)):
        lanes.store(memory, start + k * step, vectors[k])


@inlined
def _transform_input(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Multiply six values by Winograd's matrix Bᵀ."""
    a, b, c, d, e, f = values
    even1, odd1 = e - 4 * c, d - 4 * b  # the terms that the points ±1 share
    even2, odd2 = e - c, 2 * (d - b)  # and ±2
    first, last = 4 * a - 5 * c + e, 4 * b - 5 * d + f
    return first, even1 + odd1, even1 - odd1, even2 + odd2, even2 - odd2, last


@inlined
def _transform_output(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Multiply six values by Winograd's matrix Aᵀ, which gives four."""
    a, b, c, d, e, f = values
    even1, odd1 = b + c, b - c
    even2, odd2 = d + e, d - e
    return a + even1 + even2, odd1 + 2 * odd2, even1 + 4 * even2, odd1 + 8 * odd2 + f

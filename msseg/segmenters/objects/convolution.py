"""The network's layers, on float32 arrays of (rows, columns, channels).

A 3×3 convolution is done by Winograd's F(4×4, 3×3) (Lavin and Gray, 2016), which takes a quarter
of the multiplications. Each value is summed in one order, wherever it lies and whoever computes it.
"""

from typing import Any, NamedTuple

import numpy as np

from msseg.runtime import lanes
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.lanes import LANES
from msseg.runtime.threads import Threads, spans

_BATCH = 24  # squares of 4×4 pixels that are worked on at once; a multiple of 6
_TASK = 40 * _BATCH
_KERNEL_TRANSFORM = (
    np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
).astype(np.float32)


class Layer(NamedTuple):
    # (36 or 1, runs of outputs, inputs, LANES). The outputs are filled up to whole runs.
    weights: np.ndarray
    bias: np.ndarray


def make_layer(kernel: np.ndarray, bias: np.ndarray) -> Layer:
    """Take a kernel of (outputs, inputs, 3, 3) or (outputs, inputs, 1, 1)."""
    spare, inputs = -len(bias) % LANES, kernel.shape[1]
    kernel = np.pad(kernel.astype(np.float32), [(0, spare), (0, 0), (0, 0), (0, 0)])
    kernel = kernel.reshape(-1, LANES, *kernel.shape[1:]).transpose(3, 4, 0, 2, 1).copy()
    for _ in range(2 if len(kernel) == 3 else 0):
        kernel = np.einsum("ay,xy...->ax...", _KERNEL_TRANSFORM, kernel)
    weights = kernel.reshape(-1, kernel.shape[2], inputs, LANES)
    return Layer(np.ascontiguousarray(weights), np.pad(bias, (0, spare)))


class Features(NamedTuple):
    """An array with a frame of zeros, wide enough for every square of 6×6 that is read."""

    framed: np.ndarray
    height: int
    width: int

    @classmethod
    def zeros(cls, height: int, width: int, channels: int) -> "Features":
        shape = height + -height % 4 + 2, width + -width % 4 + 2, channels + -channels % LANES
        return cls(np.zeros(shape, np.float32), height, width)

    @property
    def values(self) -> np.ndarray:
        return self.framed[1 : self.height + 1, 1 : self.width + 1]


def convolved(features: Features, layer: Layer, threads: Threads) -> Features:
    """Return a 3×3 convolution, with its negative values set to 0."""
    out = Features.zeros(features.height, features.width, len(layer.bias))

    def work(span: slice) -> None:
        rooms = [np.zeros((_BATCH, 36, each.framed.shape[2]), "f4") for each in (features, out)]
        _convolve(features.framed, layer, span.start, span.stop, *rooms, out)

    threads.map(work, spans(-(-out.height // 4) * -(-out.width // 4), _TASK))
    return out


def mixed(features: Features, layer: Layer) -> Features:
    """Return a 1×1 convolution. Its frame is not zeros."""
    framed = np.empty((*features.framed.shape[:2], len(layer.bias)), np.float32)
    _mix(features.framed, layer, framed)
    return features._replace(framed=framed)


def pooled(features: Features) -> Features:
    """Return the greatest of each 2×2."""
    out = Features.zeros(features.height // 2, features.width // 2, features.framed.shape[2])
    _pool(features.framed, out)
    return out


@compiled
def add_doubled(small: np.ndarray, large: Features) -> None:
    """Add each pixel of a framed array to the 2×2 that it stands for."""
    runs = small.shape[2] // LANES
    for y in range(large.height):
        row, source = large.framed[y + 1], small[y // 2 + 1]
        for x in range(large.width):
            for run in range(runs):
                at, added = (x + 1) * runs + run, lanes.load(source, (x // 2 + 1) * runs + run)
                lanes.store(row, at, lanes.load(row, at) + added)


@compiled
def _pool(framed: np.ndarray, out: Features) -> None:
    runs = framed.shape[2] // LANES
    for y in range(out.height):
        upper, lower, row = framed[2 * y + 1], framed[2 * y + 2], out.framed[y + 1]
        for x in range(out.width):
            for run in range(runs):
                at = (2 * x + 1) * runs + run
                left = lanes.maximum(lanes.load(upper, at), lanes.load(lower, at))
                right = lanes.maximum(lanes.load(upper, at + runs), lanes.load(lower, at + runs))
                lanes.store(row, (x + 1) * runs + run, lanes.maximum(left, right))


@inlined
def _six_products(
    rows: np.ndarray, start: int, step: int, weights: np.ndarray, first: Any
) -> tuple[Any, ...]:
    """Multiply six rows, `step` values apart, by (inputs, LANES) weights, within registers."""
    a = b = c = d = e = f = first
    for k in range(len(weights)):
        run, at = lanes.load(weights, k), start + k
        a = a + run * lanes.splat_from(rows, at)
        b = b + run * lanes.splat_from(rows, at + step)
        c = c + run * lanes.splat_from(rows, at + 2 * step)
        d = d + run * lanes.splat_from(rows, at + 3 * step)
        e = e + run * lanes.splat_from(rows, at + 4 * step)
        f = f + run * lanes.splat_from(rows, at + 5 * step)
    return a, b, c, d, e, f


@inlined
def _load_six(memory: Any, start: int, step: int) -> tuple[Any, ...]:
    return (
        lanes.load(memory, start),
        lanes.load(memory, start + step),
        lanes.load(memory, start + 2 * step),
        lanes.load(memory, start + 3 * step),
        lanes.load(memory, start + 4 * step),
        lanes.load(memory, start + 5 * step),
    )


@inlined
def _store_all(memory: Any, start: int, step: int, values: tuple[Any, ...]) -> None:
    for k in range(len(values)):
        lanes.store(memory, start + k * step, values[k])


@inlined
def _transform(values: tuple[Any, ...]) -> tuple[Any, ...]:
    a, b, c, d, e, f = values
    even, odd, near, far = e - 4 * c, d - 4 * b, e - c, 2 * (d - b)
    return 4 * a - 5 * c + e, even + odd, even - odd, near + far, near - far, 4 * b - 5 * d + f


@inlined
def _transform_back(values: tuple[Any, ...]) -> tuple[Any, ...]:
    a, b, c, d, e, f = values
    even, odd, far_even, far_odd = b + c, b - c, d + e, d - e
    return a + even + far_even, odd + 2 * far_odd, even + 4 * far_even, odd + 8 * far_odd + f


@compiled
def _mix(framed: np.ndarray, layer: Layer, out: np.ndarray) -> None:
    pixels, channels = framed.shape[0] * framed.shape[1], framed.shape[2]
    runs = layer.weights.shape[1]
    for group in range(0, pixels, 6):
        first = min(group, pixels - 6)
        for run in range(runs):
            weights, bias = layer.weights[0, run], lanes.load(layer.bias, run)
            sums = _six_products(framed, first * channels, channels, weights, bias)
            _store_all(out, first * runs + run, runs, sums)


@compiled
def _convolve(
    framed: np.ndarray,
    layer: Layer,
    start: int,
    stop: int,
    squares: np.ndarray,
    products: np.ndarray,
    out: Features,
) -> None:
    columns, channels = framed.shape[1:]
    across, ins, outs = columns // 4, channels // LANES, layer.weights.shape[1]
    half_done = lanes.scratch(576)  # 36 runs
    for first in range(start, stop, _BATCH):
        count = min(_BATCH, stop - first)
        for k in range(count):
            top, left = (first + k) // across * 4, (first + k) % across * 4
            for run in range(ins):
                for x in range(6):
                    column = _load_six(
                        framed, (top * columns + left + x) * ins + run, columns * ins
                    )
                    _store_all(half_done, x, 6, _transform(column))
                for y in range(6):
                    row = _transform(_load_six(half_done, 6 * y, 1))
                    _store_all(squares, (36 * k + 6 * y) * ins + run, ins, row)
        for place in range(36):
            for run in range(outs):
                weights, zero = layer.weights[place, run], lanes.splat(0)
                for k in range(0, count, 6):
                    at = 36 * k + place
                    sums = _six_products(squares, at * channels, 36 * channels, weights, zero)
                    _store_all(products, at * outs + run, 36 * outs, sums)
        for k in range(count):
            top, left = (first + k) // across * 4, (first + k) % across * 4
            for run in range(outs):
                for x in range(6):
                    column = _load_six(products, (36 * k + x) * outs + run, 6 * outs)
                    _store_all(half_done, x, 6, _transform_back(column))
                bias = lanes.load(layer.bias, run)
                for y in range(min(4, out.height - top)):
                    values = _transform_back(_load_six(half_done, 6 * y, 1))
                    at = ((top + y + 1) * columns + left + 1) * outs + run
                    for x in range(4):
                        if left + x < out.width:
                            lanes.store(
                                out.framed, at + x * outs, lanes.maximum(values[x] + bias, 0)
                            )

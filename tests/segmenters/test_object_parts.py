"""The steps that find objects, each against a library or a literal form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import discs, same_partition
from scipy import ndimage, signal
from skimage.measure import block_reduce

from experiments.drawn_stacks import balls, fluorescent
from msseg.runtime.threads import Threads
from msseg.segmenters.objects.clustering import cluster_foreground
from msseg.segmenters.objects.convolution import FeatureMap, conv3x3_relu, make_layer
from msseg.segmenters.objects.detection import upsample_labels
from msseg.segmenters.objects.inputs import INPUT_CHANNELS, Signal, blur, fill_inputs
from msseg.segmenters.objects.network import (
    DEPTHS,
    VOLUME_INPUT_CHANNELS,
    VOLUME_WEIGHTS_FILE,
    WEIGHTS_FILE,
    Prediction,
    predict,
    predict_volume,
    slice_inputs,
)

seeds, sides = st.integers(0, 2**32 - 1), st.integers(1, 30)


def literal_layer(values, kernel, bias):
    """Take and return planes or volumes, with their channels first."""
    padded = np.pad(
        values.astype(float), [(0, 0)] + [(side // 2,) * 2 for side in kernel.shape[2:]]
    )
    found = [signal.correlate(padded, each.astype(float), "valid")[0] for each in kernel]
    return (np.array(found).T + bias).T


@given(seeds, sides, sides)
def test_the_blur_is_scipys(seed, height, width):
    plane = np.random.default_rng(seed).normal(size=(height, width)).astype(np.float32)
    taps = np.array([1, 0, 4, 0, 6, 0, 4, 0, 1]) / 16
    blurred = ndimage.convolve(plane, np.outer(taps, taps), mode="nearest")
    assert blur(plane, 2) == pytest.approx(blurred, abs=1e-5)


@settings(max_examples=20)
@given(seeds, sides, sides, st.integers(1, 20), st.integers(1, 20))
def test_winograds_convolution_is_the_plain_one(seed, height, width, inputs, outputs):
    random = np.random.default_rng(seed)
    values = random.normal(size=(inputs, height, width))
    kernel, bias = random.normal(size=(outputs, inputs, 3, 3)), random.random(outputs, np.float32)
    features = FeatureMap.zeros(height, width, inputs)
    features.values[..., :inputs] = values.transpose(1, 2, 0)
    found = conv3x3_relu(features, make_layer(kernel, bias), Threads()).values[..., :outputs]
    expected = literal_layer(values, kernel, bias).clip(0).transpose(1, 2, 0)
    assert np.allclose(found, expected, atol=2e-3)


def test_the_network_is_the_u_net_that_its_weights_describe():
    plane = discs([(15, 20), (20, 35)], 8, (32, 48)).clip(0, 1).astype(np.float32)
    shown, values = (
        Signal(plane, np.ones_like(plane)),
        np.zeros((16, 24, INPUT_CHANNELS), np.float32),
    )
    fill_inputs(shown, values)
    values, skips = values.transpose(2, 0, 1), []
    with np.load(WEIGHTS_FILE) as file:
        layers = iter([(file[f"kernel{k}"], file[f"bias{k}"]) for k in range(len(file) // 2)])
    for level, depth in enumerate(DEPTHS):
        if level:
            values = np.max([values[:, y::2, x::2] for y, x in np.ndindex(2, 2)], axis=0)
        for _ in range(depth):
            values = literal_layer(values, *next(layers)).clip(0)
        skips.append(values)
    for skip in [*skips[-2::-1], None]:
        values = literal_layer(literal_layer(values, *next(layers)).clip(0), *next(layers))
        if skip is not None:
            values = skip + values.repeat(2, 1).repeat(2, 2)
    expected = values.reshape(5, 2, 2, 16, 24).transpose(0, 3, 1, 4, 2).reshape(5, 32, 48)
    odds, offsets, log_radii, trust = predict(shown, Threads())
    assert np.allclose([odds, *offsets, log_radii, trust], expected, atol=5e-3)


def test_the_volumes_network_is_the_3d_u_net_that_its_weights_describe():
    stack = np.float32(fluorescent(balls(0, (7, 21, 30), 2, 2)) / 150)
    shown = Signal(stack, np.ones_like(stack))
    slices, odds = zip(
        *(slice_inputs(Signal(*each)) for each in zip(*shown, strict=True)), strict=True
    )
    values = np.array([each.values[..., :VOLUME_INPUT_CHANNELS] for each in slices]).transpose(
        3, 0, 1, 2
    )
    with np.load(VOLUME_WEIGHTS_FILE) as file:
        layers = iter([(file[f"kernel{k}"], file[f"bias{k}"]) for k in range(len(file) // 2)])

    def layer(values):
        kernel, bias = next(layers)
        kernel = kernel.reshape(len(bias), -1, len(values), *kernel.shape[2:]).swapaxes(1, 2)
        return literal_layer(values, kernel, bias)

    skips = [layer(layer(values).clip(0)).clip(0)]
    for _ in range(2):
        halved = block_reduce(skips[-1], (1, 2, 2, 2), np.max)
        skips.append(layer(layer(halved).clip(0)).clip(0))
    values = skips.pop()
    for skip in reversed(skips):
        doubled = np.kron(layer(values), np.ones((1, 2, 2, 2)))
        values = layer(skip + doubled[:, : skip.shape[1]]).clip(0)
    planes = layer(values).reshape(6, 2, 2, 7, 12, 16).transpose(0, 3, 4, 1, 5, 2)
    change, down, across, log_radii, trust, deep = planes.reshape(6, 7, 24, 32)[..., :21, :30]
    found = predict_volume(shown, 2, Threads())
    expected = odds + change - 0.7, 2 * deep, down, across, log_radii, trust
    assert np.allclose([found.foreground_logit, *found.offsets, *found[2:]], expected, atol=5e-3)


def test_the_weights_take_under_one_and_a_half_megabytes():
    assert WEIGHTS_FILE.stat().st_size + VOLUME_WEIGHTS_FILE.stat().st_size < 1.5e6


def test_each_object_is_gathered_at_its_own_bandwidth():
    """Two small discs lie nearer each other than the large one's offsets scatter."""
    centres, radii = np.array([(0, 0), (50, 50), (20, 120), (20, 127)]), np.array([1, 40, 3, 3])
    truth = sum(k * discs(centres[[k]], radii[k], (100, 140)) for k in (1, 2, 3))
    offsets = (centres.T[:, truth] - np.indices(truth.shape)) / radii[truth]
    offsets += np.random.default_rng(0).normal(0, 0.08, offsets.shape)
    planes = np.array([truth - 0.5, *offsets, np.log(radii)[truth]], np.float32)
    fields, inside = (
        Prediction(planes[0], tuple(planes[1:3]), planes[3], planes[0]),
        np.flatnonzero(truth),
    )
    clusters, modes, widths = cluster_foreground(fields, inside, np.array([1.5, 6, 20]))
    assert same_partition(clusters, truth)
    at_centres = clusters[tuple(centres[1:].T)]
    assert modes[at_centres] == pytest.approx(centres[1:], abs=1)
    assert widths[at_centres].tolist() == [20, 1.5, 1.5]
    for one in (1.5, 20):
        assert not same_partition(cluster_foreground(fields, inside, np.array([one]))[0], truth)


def test_an_enlarged_disc_is_round():
    outward = np.hypot(*(np.indices((30, 30)) - 14.5))
    labels = upsample_labels(np.int32(outward < 9), 2 * (9 - outward), (8, 8), (237, 240))
    outward = np.hypot(*(np.indices(labels.shape) - 119.5))
    assert labels[outward < 71].all() and not labels[outward > 73].any()

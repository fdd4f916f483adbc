import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis.extra import numpy as arrays
from scenes import read_image

from msseg.errors import InputError
from msseg.image.normalization import Normalization

BYTES = np.arange(256, dtype=np.uint8).reshape(16, 16)


@pytest.mark.parametrize(
    "form",
    [
        BYTES.astype(np.uint16) * 257,
        (BYTES.astype(np.uint16) * 257).astype(">u2"),
        BYTES.astype(np.float32) / 255,
        BYTES / 255 - 1e-9,
        BYTES.astype(np.float16),
        BYTES.astype(np.longdouble),
        BYTES.astype(np.int64),
        np.asfortranarray(BYTES),
        BYTES[::-1].copy()[::-1],
        np.broadcast_to(BYTES, (16, 16)),
        BYTES.tolist(),
    ],
)
def test_every_form_gives_the_same_levels(form):
    image = read_image(form)
    levels = image.levels()
    assert levels.tobytes() == BYTES.astype(np.float32).tobytes()
    assert levels.shape == (16, 16, 1) and levels.flags.c_contiguous
    assert image.samples.dtype.isnative and image.mask is None


def test_all_sixteen_bit_values_stay_apart():
    levels = read_image(np.arange(65536, dtype=np.uint16).reshape(256, 256)).levels()
    assert (np.diff(levels.ravel()) > 0).all()


@pytest.mark.parametrize(
    ("values", "dtype", "expected"),
    [
        ([0, 1], "u1", (0, 255)),
        ([0, 1], "?", (0, 1)),
        ([3, 255], "u2", (0, 255)),
        ([3, 256], "u2", (0, 1023)),
        ([3, 4095], "i2", (0, 4095)),
        ([3, 4096], "u4", (0, 16383)),
        ([3, 65536], "u4", (3, 65536)),
        ([-128, 127], "i1", (-128, 127)),
        ([-1e-6, 1.000001], "f8", (0, 1)),
        ([0, 1.5], "f4", (0, 255)),
        ([-1, 1], "f4", (-1, 1)),
        ([-7, -7], "i2", (-7, 0)),
        ([1e30, 1e30], "f8", (0, 1e30)),
    ],
)
def test_default_range(values, dtype, expected):
    assert read_image(np.array([values], dtype)).norm.ranges == (expected,)


def test_masked_pixels_set_no_range_and_have_level_zero():
    array = np.array([[0.2, np.inf, np.nan, 1.0, 900.0]])
    image = read_image(np.ma.masked_equal(array, 900), mask=[[1, 0, 1, 5, 1]])
    assert image.mask.tolist() == [[True, False, False, True, False]]
    assert image.levels().ravel().tolist() == [51, 0, 0, 255, 0]
    assert image.levels(np.s_[:, 2:4]).ravel().tolist() == [0, 255]


def test_nan_in_one_band_masks_the_pixel_and_a_fourth_band_is_a_band():
    array = np.zeros((1, 2, 4))
    array[0, 1, 2] = np.nan
    image = read_image(array)
    assert image.samples.shape == (1, 2, 4) and image.mask.tolist() == [[True, False]]


def test_an_explicit_range_clips():
    image = read_image(np.array([[0, 10, 15, 20, 99]], np.uint8)).with_norm(
        Normalization.of((10, 20), 1)
    )
    assert image.levels().ravel().tolist() == [0, 0, 127.5, 255, 255]


@pytest.mark.parametrize(
    ("array", "options", "words"),
    [
        (np.zeros((0, 3)), {}, "empty"),
        (np.zeros(3), {}, "shape"),
        (np.zeros((2, 2, 2, 2)), {}, "shape"),
        (np.zeros((2, 2), complex), {}, "complex"),
        (None, {}, "object"),
        ([[1, 2], [3]], {}, "not an array"),
        ([[np.inf, 0]], {}, "infinite"),
        ([[-np.inf, 0]], {}, "infinite"),
        ([[np.nan]], {}, "no pixel"),
        (BYTES, {"mask": np.ones((2, 3))}, "same size"),
        (np.zeros((2, 2, 257)), {}, "257 bands"),
        (np.broadcast_to(0, (20_000, 20_000)), {}, "limit"),
    ],
)
def test_refusals(array, options, words):
    with pytest.raises(InputError, match=words):
        read_image(array, **options)


@settings(max_examples=60)
@given(
    arrays.arrays(
        arrays.integer_dtypes() | arrays.unsigned_integer_dtypes() | arrays.floating_dtypes(),
        arrays.array_shapes(min_dims=2, max_dims=3, max_side=4),
    )
)
@example(np.array([[[0, 0], [0, -0.25]]], np.float16))
@pytest.mark.filterwarnings("error")
def test_any_array_gives_ordered_levels_or_a_refusal(array):
    before = array.tobytes()
    try:
        image = read_image(array)
    except InputError:
        assert not np.isfinite(array).all()
        return
    used = np.ones(array.shape[:2], bool) if image.mask is None else image.mask
    samples, levels = image.samples[used], image.levels()[used]
    assert levels.min() >= 0 and levels.max() <= 255
    # Bands may have ranges of their own, and only those that share one are comparable.
    for ends in set(image.norm.ranges):
        bands = [own == ends for own in image.norm.ranges]
        order = np.argsort(samples[:, bands].ravel())
        assert (np.diff(levels[:, bands].ravel()[order]) >= 0).all()
    assert array.tobytes() == before


def test_the_statistics_medians_are_true_medians():
    from scipy import ndimage

    patch = np.random.default_rng(0).random((16, 16))
    medians = read_image(patch).statistics().spreads[0].medians
    assert np.array_equal(medians[:, 0], ndimage.median_filter(patch, 3)[1:-1, 1:-1].ravel())

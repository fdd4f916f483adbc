import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import SAMPLES, agreement, sample, shapes

import msseg
from msseg.image.colour_spaces import from_lab, to_lab
from msseg.options.settings import Settings
from msseg.pipeline.reading import read_whole
from msseg.readers.source import Source
from msseg.segmenters import segmenter_for


def plan(image=None, **options):
    image = shapes()[0] if image is None else image
    asked = Settings(**options)
    return segmenter_for(asked).plan(*read_whole(Source(image), asked))


def lists(found):
    columns = {k: d.scales[:, i].tolist() for d in found.domains for i, k in enumerate(d.features)}
    return [columns[k] for k in sorted(columns)]


@pytest.mark.parametrize(
    ("spec", "position", "colour"),
    [
        ("10:30:3", [10, 20, 30], [10, 20, 30]),
        ("10, 15,22", [10, 15, 22], [10, 15, 22]),
        (20, [20], [20]),
        (np.array([1, 2, 3.5]), [1, 2, 3.5], [1, 2, 3.5]),
        ("xy=3:9:3 RGB=20", [3, 6, 9], [20]),
        (["xy=5", "1e1"], [5], [10]),
        ({"xy": [3, 6, 9], "c": 7}, [3, 6, 9], [7]),
        ("xy=25%:75%:3 c1c2c3=8", [24, 48, 72], [8]),
        ("50% 8", [48], [8]),
        ("xy=4", [4], np.linspace(10, 30, 9).tolist()),
    ],
)
def test_bandwidth_specs(spec, position, colour):
    assert lists(plan(bandwidths=spec)) == [position] * 2 + [colour] * 3


@pytest.mark.parametrize(
    "spec",
    [
        *(
            "",
            "10,20",
            "10:30:2",
            "30:10:5",
            "10:30",
            "10:30:0",
            "10:30:1",
            "10:30:65",
            "1:2:3.5",
            "0",
            "-5",
        ),
        *(
            "nan",
            "inf",
            "1e999",
            "10 20 30",
            "-=5",
            "=5",
            "rgb=5%",
            "5%,6,7",
            "5,5,6",
            "1_0",
            "٣",
            [[1, 2]],
            object(),
        ),
    ],
)
def test_wrong_bandwidths_get_an_example(spec):
    with pytest.raises(msseg.OptionError, match="for example 10:30:9"):
        Settings(bandwidths=spec)


@pytest.mark.parametrize(
    ("spec", "bands", "groups"),
    [
        (None, 3, [[0], [1], [2], [3], [4]]),
        ("b,g,r,y,x", 3, [[4], [3], [2], [1], [0]]),
        ("xyrgb", 3, [[0, 1, 2, 3, 4]]),
        ("rgb", 3, [[2, 3, 4], [0], [1]]),
        (["xy", "lab"], 3, [[0, 1], [2, 3, 4]]),
        ("b,g,r,y,x", 1, [[2], [1], [0]]),
        ("xy,rgb", 1, [[0, 1], [2]]),
        ("xy,c", 5, [[0, 1], [2, 3, 4, 5, 6]]),
        ("c11c1,xy", 11, [[12, 2], [0, 1], *([k] for k in range(3, 12))]),
    ],
)
def test_domain_specs(spec, bands, groups):
    found = plan(np.full((4, 4, bands), range(bands), np.uint8), domains=spec)
    assert [domain.features for domain in found.domains] == groups


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"domains": "x,x"}, "named twice"),
        ({"domains": "c,r"}, "named twice"),
        ({"domains": "x,,y"}, "for example x,y,r,g,b"),
        ({"domains": "c4"}, "the image has 3"),
        ({"domains": "xyrgb", "bandwidths": "xy=3:9:5 rgb=10:30:9"}, "lists of 5 and 9"),
        ({"estimator": "fixed"}, "balloon, sample-point"),
        ({"regions": 0}, "12, or auto"),
        ({"regions": 2.5}, "12, or auto"),
        ({"min_size": True}, "such as 100"),
        ({"range": "5:5"}, "0:4095"),
        ({"frame": -1}, "from 0"),
        ({"image": np.zeros((4, 4, 5)), "color_space": "lab"}, "not 5 bands"),
    ],
)
def test_other_wrong_options(options, message):
    with pytest.raises(msseg.OptionError, match=message):
        plan(**options)


def tokens(*choices):
    return st.lists(st.sampled_from(choices), max_size=9).map("".join) | st.text(max_size=12)


@settings(max_examples=200)
@given(
    tokens(
        "xy=",
        "rgb=",
        "c2=",
        "x",
        "=",
        "3",
        "10",
        "0",
        ".5",
        "e9",
        ":",
        ",",
        "%",
        " ",
        "auto",
        "2:8:3",
        "-",
    ),
    st.just("xy,c") | tokens("x", "y", "r", "g", "b", "c", "1", "2", "9", ",", " ", "l"),
    st.sampled_from([1, 2, 3, 12]),
)
def test_fuzzed_specs_are_refused_in_a_line_or_can_be_passed_back(bandwidths, domains, bands):
    image = np.zeros((9, 7, bands), np.uint8)
    for options in ({"bandwidths": bandwidths}, {"domains": domains}):
        try:
            first = plan(image, **options)
        except msseg.OptionError as error:
            assert "\n" not in str(error)
            continue
        assert all(0 < values[0] <= values[-1] < np.inf for values in lists(first))
        again = plan(image, bandwidths=first.settings.bandwidths, domains=first.settings.domains)
        assert lists(again) == lists(first)
        assert [d.features for d in again.domains] == [d.features for d in first.domains]


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*.png")), ids=lambda path: path.stem)
def test_auto_is_the_reports_range_on_an_ordinary_photograph(path):
    assert plan(sample(path.stem)).settings.bandwidths == "10:30:9"


def test_auto_grows_with_the_image():
    assert plan(shapes(zoom=20)[0]).settings.bandwidths == "xy=40:120:9 rgb=10:30:9"


@pytest.mark.parametrize(
    "spoil", [lambda image: image / 4, lambda image: 170 + image * 0.3], ids=["dim", "hazy"]
)
def test_auto_follows_contrast(spoil):
    image = sample("coffee", (180, 120))
    clean = msseg.segment(image).labels
    spoilt = spoil(image).round().astype(np.uint8)
    auto, fixed = (msseg.segment(spoilt, bandwidths=b).labels for b in ("auto", "10:30:9"))
    assert agreement(auto, clean) > max(0.75, agreement(fixed, clean) + 0.2)


def test_auto_follows_noise():
    noisy = 128 + np.random.default_rng(0).normal(0, 30, (100, 100, 3))
    chosen = plan(noisy.clip(0, 255))
    low, high = chosen.settings.stretch
    assert lists(chosen)[2][0] * (high - low) / 255 == pytest.approx(25, abs=3)


@given(st.integers(0, 5000), st.integers(3, 300))
def test_a_stretch_of_whole_values_is_spelt_without_rounding_errors(level, noise):
    noisy = np.random.default_rng(0).normal(2000 + level, noise, (60, 60)).astype(np.uint16)
    assert all(end == round(end, 3) for end in plan(noisy, regions=2).settings.stretch)


@pytest.mark.parametrize("options", [{}, {"regions": 3}, {"bandwidths": "7%:21%:4", "min_size": 9}])
def test_the_recorded_settings_repeat_the_result(options):
    image = sample("rocket", (90, 60)) / 700
    first = msseg.segment(image, **options)
    again = msseg.segment(image, **first.settings)
    assert np.array_equal(first.labels, again.labels)
    assert again.settings == first.settings


def test_lab_has_the_published_values_and_comes_back():
    rgb = np.array(
        [[255, 255, 255], [255, 0, 0], [0, 0, 255], [119, 119, 119], [0, 0, 0]], np.float32
    )
    expected = [[100, 0, 0], [53.24, 80.09, 67.2], [32.3, 79.19, -107.86], [50.03, 0, 0], [0, 0, 0]]
    np.testing.assert_allclose(to_lab(rgb) / 2.55, expected, atol=0.03)
    np.testing.assert_allclose(from_lab(to_lab(rgb)), rgb, atol=0.05)
    np.testing.assert_allclose(from_lab(to_lab(rgb[:, :1])), rgb[:, :1], atol=0.05)


def test_lab_comes_back_from_levels_past_the_ends():
    levels = np.random.default_rng(0).uniform(-200, 900, (500, 3)).astype(np.float32)
    np.testing.assert_allclose(from_lab(to_lab(levels)), levels, atol=0.1)


def test_a_lab_segmentation_is_shown_in_the_images_own_colours():
    image, _ = shapes(noise=0)
    result = msseg.segment(image, color_space="lab")
    assert result.features == ["x", "y", "l", "a", "b"]
    assert np.abs(result.image.astype(int) - image).max() <= 1


@pytest.mark.parametrize(
    ("change", "options", "notice"),
    [
        (lambda image: image / 240, {"range": "0:255"}, "almost none of the range 0:255"),
        (lambda image: image, {"range": "300:400"}, "almost none of the range 300:400"),
        (lambda image: np.moveaxis(image[:, :8], 2, 0), {}, "give channel_axis=0"),
        (lambda image: image, {"min_size": 9999}, "under 9999 pixels"),
    ],
)
def test_what_is_seldom_meant_gets_a_notice(change, options, notice):
    assert notice in msseg.segment(change(shapes()[0]), bandwidths=20, **options).notices[0]


@given(st.integers(513, 3000))
def test_settings_are_spelt_without_rounding_errors(side):
    spelt = plan(np.zeros((2, side), np.uint8)).settings.bandwidths
    assert not re.search(r"\.\d{3}", spelt)

"""The PNGs of the labels and of the bandwidths, read with Pillow."""

import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scenes import holed, same_partition, sample

import msseg
from msseg.results import overview
from msseg.results.png import encode_png


@given(st.integers(0, 2**32 - 1), st.integers(1, 9), st.integers(1, 9), st.integers(0, 4))
def test_pillow_reads_what_was_encoded(seed, height, width, channels):
    shape = (height, width, channels) if channels else (height, width)
    pixels = np.random.default_rng(seed).integers(256, size=shape, dtype=np.uint8)[::-1]
    image = Image.open(io.BytesIO(encode_png(pixels)))
    assert np.array_equal(np.reshape(image, shape), pixels)


@pytest.mark.parametrize("count", [3, 255, 256, 6000])
def test_each_label_has_a_colour_of_its_own_and_0_is_black(tmp_path, count):
    mask = np.arange(64 * 96).reshape(64, 96) < count
    result = msseg.segment(sample("coffee", (96, 64)), bandwidths=0.2, mask=mask)
    result.save(tmp_path, "a")
    image = Image.open(tmp_path / "a.labels.png")
    assert result.clusters == count and image.mode == ("P" if count < 256 else "RGB")
    assert count > 255 or np.array_equal(image, result.labels)
    colours = np.asarray(image.convert("RGB"))
    assert same_partition(colours @ [65536, 256, 1], result.labels)
    assert colours[~mask].max() == 0 and colours[mask].min() > 20
    assert not (tmp_path / "a.bandwidths.png").exists()


def test_each_selected_domain_has_its_map_at_full_size_under_its_key(tmp_path):
    image, mask = sample("coffee", (384, 64)), np.tile(holed(), 4)
    result = msseg.segment(image, bandwidths="x=6:18:5 y=9 rgb=10:30:6", domains="rgb", mask=mask)
    result.save(tmp_path, "a")
    page = np.asarray(Image.open(tmp_path / "a.bandwidths.png").convert("RGB"), int)
    codes, is_drawn = page @ [65536, 256, 1], page.min(axis=2) < 255
    bottom = np.flatnonzero(is_drawn.any(axis=1))[-1] + 1
    columns = np.flatnonzero(is_drawn[bottom - 1]).reshape(2, 384)
    for across, feature, values in zip(
        columns, (2, 0), ([14, 18, 22, 26], [9, 12, 15]), strict=True
    ):
        above, shown = np.split(codes[:bottom, across], [-64])
        key = above[is_drawn[: bottom - 64, across].all(axis=1)][0]
        colours = list(dict.fromkeys(key.tolist()))
        expected = np.take(colours, np.searchsorted(values, result.bandwidths[mask][:, feature]))
        assert len(colours) == len(values) and np.array_equal(shown[mask], expected)
        assert not np.isin(shown[~mask], colours).any()


def test_maps_that_no_viewer_would_open_are_reduced(tmp_path, monkeypatch):
    monkeypatch.setattr(overview, "_LARGEST_MAPS", 200_000)
    result = msseg.segment(sample("coffee", (96, 64)), bandwidths="10:30:3")
    result.save(tmp_path, "a")
    assert np.prod(Image.open(tmp_path / "a.bandwidths.png").size) <= 200_000
    assert "bandwidths.png is reduced 2 times" in result.notices[0]


def test_a_lost_png_is_written_again_and_another_persons_is_kept(run):
    run("segment", "scene.png")
    Path("msseg-out/scene.bandwidths.png").unlink()
    assert "already done" not in run("segment", "scene.png").stdout
    assert "already done" in run("segment", "scene.png").stdout
    drawn = Path("scene.labels.png")
    Image.new("L", (96, 64), 1).save(drawn)
    done = run("segment", "scene.png", "-o", ".")
    assert "scene.labels.png exists and is not msseg's" in done.stderr
    assert Image.open(drawn).mode == "L" and not Path("scene.json").exists()

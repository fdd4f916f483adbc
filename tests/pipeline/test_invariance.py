"""What msseg chooses itself does not depend on how an image's values are stored."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scenes import agreement, discs, patches, sample
from scipy import ndimage

import msseg

few = settings(max_examples=8)
seeds = st.integers(0, 2**16)
gains = st.floats(-6, 6).map(lambda power: 10.0**power)
CAT = sample("chelsea", (75, 50))


def regions(image, **options):
    return msseg.segment(image, regions="auto", **options).labels


def noise(shape, seed):
    return np.random.default_rng(seed).normal(size=shape)


@few
@given(gains, st.floats(-100, 100), st.sampled_from([None, "auto"]), st.booleans())
def test_gain_and_offset_leave_a_photographs_labels(gain, offset, merging, grey):
    image = CAT[..., 1] if grey else CAT
    moved = (image + 255.0 * offset) * gain
    before, after = (msseg.segment(each, regions=merging).labels for each in (image, moved))
    assert agreement(before, after) > 0.99


@few
@given(seeds, st.integers(200, 30_000), st.integers(0, 33_000), st.sampled_from(["u2", "i4", "f4"]))
def test_any_exposure_offset_and_container_with_wild_pixels(seed, gain, offset, dtype):
    image, truth = patches(seed)
    image = (image * gain + offset).astype(dtype)
    places = np.random.default_rng(seed).choice(image.size, 6, replace=False)
    image.flat[places] = [65_535, 65_535, 65_535, 64_000, 0, 0]
    image[20:22, 60:62] = 65_535
    assume(ndimage.median_filter(image, 3).max() < 64_000)  # five together are a small object
    assert agreement(regions(image), truth) > 0.97


@pytest.mark.parametrize("block", [np.s_[5:7, 5:7], np.s_[5:9, 5:9], np.s_[:, :15]])
def test_a_dead_block_does_not_flatten_the_rest(block):
    image, truth = patches()
    image = (33_000 + 3000 * image).astype(np.uint16)
    image[block] = 500 + 5 * noise(image[block].shape, 0)
    alive = image > 1000
    assert agreement(regions(image)[alive], truth[alive]) > 0.97


@pytest.mark.parametrize("sigma", [1.5, 2, 3, 5])
def test_soft_spots_are_found(sigma):
    centres, (rows, columns) = [(20, 25), (60, 60), (75, 100)], np.indices((96, 120))
    spots = sum(np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 2 / sigma**2) for y, x in centres)
    labels = regions((200 + 3000 * spots + 5 * noise(spots.shape, 0)).astype(np.uint16))
    assert len({labels[0, 0], *(labels[centre] for centre in centres)}) == 4
    assert labels.max() < 8


def test_tiny_floats_are_not_taken_for_black():
    image, truth = patches()
    assert agreement(msseg.segment(image * 1e-7, bandwidths="xy=30 c=8").labels, truth) > 0.97


@few
@given(seeds, st.lists(gains, min_size=2, max_size=6))
def test_a_band_in_other_units_has_its_say(seed, units):
    rows, columns = np.indices((80, 100))
    bands = [columns < 50] * (len(units) - 1) + [rows < 40]
    image = (1 + np.dstack(bands) + 0.03 * noise((80, 100, len(units)), seed)) * units
    assert agreement(regions(image), rows // 40 * 2 + columns // 50) > 0.97


@few
@given(seeds, st.integers(5, 30), st.integers(14, 32), st.sampled_from([1, 3, 4]))
def test_clouds_do_not_flatten_the_land(seed, brightness, radius, bands):
    land, truth = patches(seed)
    cloud = discs([(45, 40)], radius, land.shape) > 0
    image = np.where(cloud, brightness * (1 + 0.01 * noise(land.shape, seed)), land)
    image = (image[..., None] * 1500 + 5 * noise((*land.shape, bands), seed)).astype(np.uint16)
    used = np.add(*np.indices(land.shape)) > seed % 30  # a scene's slanting edge
    assert agreement(regions(image, mask=used)[used], np.where(cloud, 6, truth)[used]) > 0.95


@few
@given(seeds, st.integers(3, 9), st.integers(1, 4), st.integers(150, 40_000))
def test_sparse_bright_objects_are_signal(seed, radius, count, brightness):
    truth = discs([(30, 40), (110, 60), (70, 150), (130, 180)][:count], radius)
    image = (500 + brightness * (truth > 0) + 8 * noise(truth.shape, seed)).astype(np.uint16)
    labels = regions(image)
    assert labels.max() == count + 1
    assert agreement(labels, truth) > 0.8


@pytest.mark.parametrize("options", [{}, {"bandwidths": "10:30:5"}, {"regions": "auto"}])
def test_eight_bits_in_any_container_are_one_image(options):
    forms = [CAT, CAT.astype(np.uint16) * 257, CAT.astype(np.float32) / 255]
    first, *others = (msseg.segment(form, **options) for form in forms)
    for other in others:
        assert np.array_equal(other.labels, first.labels)
        assert np.array_equal(other.image, first.image)


@pytest.mark.parametrize(("step", "clusters"), [(4 * 16, 1), (40 * 16, 2)])
def test_given_bandwidths_are_levels_of_the_bit_depth(step, clusters):
    """Two equal Gaussians have two modes once they are over two deviations apart."""
    image = np.tile(np.array([2000, 2000 + step], np.uint16), (20, 10))
    image[:, :4] = 3900
    found = msseg.segment(image, bandwidths="xy=1000 c=5")
    assert found.settings["range"] == [0, 4095]
    assert found.clusters == 1 + clusters


@pytest.mark.parametrize("bands", [5, 12, 60])
def test_many_bands_share_a_domain_and_very_many_are_reduced(bands):
    _, truth = patches()
    spectra = np.random.default_rng(0).uniform(1000, 5000, (6, bands))
    image = (spectra[truth] + 40 * noise((*truth.shape, bands), 1)).astype(np.uint16)
    found = msseg.segment(image)
    assert found.settings["domains"] == "x,y,c"
    assert (found.settings["color_space"] == "pca") == (bands > 8)
    assert found.modes.shape == found.bandwidths.shape == (*truth.shape, 2 + bands)
    assert agreement(found.labels, truth) > 0.97
    assert np.array_equal(msseg.segment(image, **found.settings).labels, found.labels)

"""Images as masks and as labels: their place on the map, and their smeared edges."""

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from maps import NORTH_UP, kept, write_map
from PIL import Image
from rasterio import Affine
from scenes import COLOURS, discs, read_image, same_partition, sample, scattered_discs, shapes
from scipy import ndimage

import msseg
from msseg.readers.label_images import read_labels

NOISE = np.random.default_rng(0).integers(0, 256, (40, 56), np.uint8)
SPOTS = discs([(30, 28), (40, 75)], 19, (72, 104)) > 0
TURNS = st.tuples(st.booleans(), st.booleans(), st.booleans())


def stored(path, values, turn, transform=NORTH_UP):
    """Write the same ground with its rows reversed, its columns reversed, or the two swapped."""
    height, width = values.shape
    if turn[0]:
        values, transform = values[::-1], transform * Affine(1, 0, 0, 0, -1, height)
    if turn[1]:
        values, transform = values[:, ::-1], transform * Affine(-1, 0, width, 0, 1, 0)
    if turn[2]:
        values, transform = values.T, transform * Affine.permutation()
    return write_map(path, values, transform)


@given(turns=st.tuples(TURNS, TURNS), shift=st.tuples(*[st.integers(-30, 30)] * 2))
def test_a_mask_keeps_the_same_ground_however_it_is_flipped_or_shifted(
    tmp_path_factory, turns, shift
):
    folder, clear = tmp_path_factory.mktemp("maps"), (NOISE > 99).astype(np.uint8)
    expected = ndimage.shift(clear, shift, order=0)
    # The image's own values say which of its pixels are to be kept, whichever way it is stored.
    image = stored(folder / "a.tif", expected, turns[0])
    mask = stored(folder / "m.tif", clear, turns[1], NORTH_UP * Affine.translation(*shift[::-1]))
    for cell in (None, (23, 31)):
        assert np.array_equal(kept(image, mask, cell), tifffile.imread(image))


@given(turns=st.tuples(TURNS, TURNS))
def test_bands_are_stacked_by_their_ground(tmp_path_factory, turns):
    folder = tmp_path_factory.mktemp("maps")
    paths = [stored(folder / f"{k}.tif", NOISE, turn) for k, turn in enumerate(turns)]
    assert np.array_equal(read_image(paths).samples, np.dstack([tifffile.imread(paths[0])] * 2))


def test_each_frame_of_a_films_mask_is_aligned(workdir):
    frames = [stored(f"{t}.tif", NOISE, (True, False, False)) for t in range(2)]
    clear = np.uint8([NOISE > 50, NOISE > 150])
    with tifffile.TiffFile(write_map("grid.tif", NOISE)) as file:
        tags = [(t.code, t.dtype, t.count, t.value) for t in file.pages[0].tags if t.code > 33000]
    tifffile.imwrite("m.tif", clear, photometric="minisblack", extratags=tags)
    found = msseg.segment(frames, along="t", mask="m.tif", bandwidths=99)
    assert np.array_equal(found.labels > 0, clear[:, ::-1])


@pytest.mark.parametrize("west", [160, -200, 200])
def test_a_mask_of_the_world_serves_past_180_degrees(workdir, west):
    land = np.random.default_rng(0).integers(0, 2, (40, 360), np.uint8)
    mask = write_map("m.tif", land, Affine(1, 0, -180, 0, -1, 20), "EPSG:4326")
    image = write_map("a.tif", NOISE, Affine(1, 0, west, 0, -1, 20), "EPSG:4326")
    assert np.array_equal(kept(image, mask, (23, 31)), np.roll(land, -west - 180, 1)[:, :56])


def smeared(values, how):
    """Save an 8-bit image as a JPEG, as a PNG of that, or with a soft brush's edges."""
    if how == "soft":
        soft = ndimage.gaussian_filter(values.astype(float), 1.5, axes=(0, 1))
        Image.fromarray(soft.round().astype(np.uint8)).save("m.png")
        return "m.png"
    Image.fromarray(values).save("m.jpg", quality=100 if how == "finest jpeg" else 75)
    with Image.open("m.jpg") as image:
        image.save("m.png")
    return "m.png" if how == "jpeg as png" else "m.jpg"


def assert_spots(found):
    """Smearing may move an edge by a pixel, at a few places."""
    edge = ndimage.binary_dilation(SPOTS) & ~ndimage.binary_erosion(SPOTS)
    assert np.array_equal(found[~edge], SPOTS[~edge]) and (found != SPOTS).sum() < edge.sum() / 10


@pytest.mark.parametrize("how", ["jpeg", "finest jpeg", "jpeg as png", "soft"])
@pytest.mark.parametrize("ink", [255, (255, 255, 255), (250, 30, 30)])
def test_two_smeared_tones_are_cut_at_the_middle(workdir, how, ink):
    path = smeared(np.multiply.outer(SPOTS, np.uint8(ink)), how)
    assert_spots(kept(SPOTS, path))
    labels = read_labels(path)
    assert len(np.unique(labels)) == 2
    assert_spots(labels > 0)


def test_a_soft_brush_in_alpha_in_more_bits_and_on_a_coarser_map(workdir):
    soft = ndimage.gaussian_filter(SPOTS.astype(float), 2)
    levels = np.uint8(np.rint(255 * soft))
    Image.fromarray(np.dstack([255 + 0 * levels, levels])).save("layer.png")
    for mask in ("layer.png", soft, np.uint16(65535 * soft)):
        assert_spots(kept(SPOTS, mask))
    image = write_map("a.tif", np.ones((216, 312), np.uint8))
    assert_spots(kept(image, write_map("m.tif", levels, NORTH_UP * Affine.scale(3)))[::3, ::3])


@pytest.mark.parametrize("how", ["jpeg", "finest jpeg", "jpeg as png", "soft"])
@pytest.mark.parametrize("tones", [COLOURS, np.uint8([0, 85, 170, 255])])
def test_more_smeared_labels_are_refused(workdir, how, tones):
    path = smeared(tones[shapes(2)[1]], how)
    with pytest.raises(msseg.InputError, match=f"^{path}: .*smeared"):
        read_labels(path)
    if path == "m.jpg":
        with pytest.raises(msseg.InputError, match="more than two tones"):
            kept(shapes(2)[1], path)


def assert_read_as_drawn(labels):
    """Check labels as they are numbered, spread over the greys, and in colours."""
    numbers = np.unique(labels, return_inverse=True)[1]
    forms = [np.uint16(labels), np.uint16(numbers * 65535 // max(numbers.max(), 1))]
    if numbers.max() < 256:
        forms += [np.uint8(numbers), np.uint8(numbers * 255 // max(numbers.max(), 1))]
    for form in forms:
        assert np.array_equal(read_labels(form), form)
        assert np.array_equal(kept(form, form), form > 0)
    colours = np.random.default_rng(0).choice(1 << 24, numbers.max() + 1, replace=False)
    painted = colours.astype("<u4")[numbers, None].view(np.uint8)[..., :3]
    assert same_partition(read_labels(painted), labels)


@given(seed=st.integers(0, 999), count=st.integers(1, 60), step=st.integers(1, 6))
def test_objects_down_to_single_pixels_are_never_taken_for_smears(seed, count, step):
    assert_read_as_drawn(scattered_discs(seed, count, (120, 120), (2, 6))[::step, ::step])


@pytest.mark.parametrize(
    "options", [{"bandwidths": b} for b in (4, 7, "10:30:9")] + [{"mean_size": 30}]
)
def test_speckled_clusters_are_never_taken_for_smears(options):
    for name in ("chelsea", "rocket"):
        assert_read_as_drawn(msseg.segment(sample(name, (96, 64)), **options).labels)


def test_borders_lines_and_levels_are_never_taken_for_smears():
    inner = ndimage.binary_erosion(SPOTS)
    assert_read_as_drawn(SPOTS.astype(int) + inner)
    assert_read_as_drawn(np.where(np.indices(SPOTS.shape)[0] % 6, 0, np.arange(72)[:, None]))
    assert_read_as_drawn(sample("coffee", (150, 100))[..., 0] // 52)

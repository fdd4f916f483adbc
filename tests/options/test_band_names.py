"""A band's own name serves in `--bandwidths` and `--domains` wherever its number does."""

import numpy as np
import pytest
import tifffile
import xarray
from scenes import SAMPLES, agreement, shapes

import msseg

BANDS = np.dstack([shapes()[0], shapes()[1] * 60])[::4, ::4]


def segment(names, **options):
    image = xarray.DataArray(BANDS, dims=("y", "x", "band"), coords={"band": list(names)})
    return msseg.segment(image, **options)


@pytest.mark.parametrize(
    ("name", "word"),
    [
        ("depth", "depth"),
        ("NIR", "nir"),
        ("Red Edge 1", "Red Edge 1"),
        ("Red Edge 1", "red_edge_1"),
        ("CD4+", "CD4+"),
        ("Höhe (m)", "höhe_m"),
        ("488", "488"),
        ("d", "d"),
        # These could also be read as runs of the features' letters.
        ("gray", "gray"),
        ("alt", "alt"),
        ("Cy", "cy"),
        ("c1", "c4"),
    ],
)
def test_a_name_gives_what_its_number_does(name, word):
    names = "one", "two", "three", name
    expected = segment(names, bandwidths="8 c4=5:25:3", domains="c4,xy").settings
    for bandwidths in (f"8 {word}=5:25:3", {"xyrgb": 8, word: "5:25:3"}):
        assert segment(names, bandwidths=bandwidths, domains=f"{word}, xy").settings == expected


def test_names_join_in_a_domain_and_are_of_the_bands_in_use():
    names = "blue", "green", "red", "nir"
    for domain in ("red+nir", "rednir", "c3+nir", "bnir"):
        assert segment(names, domains=domain, bandwidths=9).settings["domains"].startswith("c3c4,")
    result = segment(names, bands="nir,red", bandwidths="9 nir=5:25:3", keep_partitions=True)
    assert result.bandwidths[0, 0, 2:].tolist() == [15, 9]
    assert result.divergences["nir"] is result.divergences["c1"]
    assert result.partitions["nir", 2] is result.partitions["c1", 2]
    with pytest.raises(KeyError):
        result.divergences["red"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidths": "deep=5"}, "name 'deep', but its features are x, y, one, two, two, depth"),
        ({"bandwidths": "two=5"}, "c2 and c3 are both called 'two'"),
        ({"bandwidths": "depth=5", "bands": [1]}, "name 'depth'"),
        ({"bandwidths": "alt=5"}, "only with --along t"),
        ({"domains": "depth,c4"}, "named twice"),
    ],
)
def test_a_name_that_is_absent_or_unclear_is_refused(options, message):
    with pytest.raises(msseg.OptionError, match=message):
        segment(["one", "two", "two", "depth"], **options)


def test_colour_with_depth_parts_what_neither_does_alone(run):
    files = sorted(SAMPLES.glob("room/*.png"))
    options = "-b", "xy=20:60:5 rgb=10:30:5 depth=5:25:5", "--domains", "xy,rgb,depth"
    assert run("segment", *files, "--stack", *options).exit_code == 0
    y, x = np.indices((120, 180))
    truth = np.where((abs(x - 45) < 22) & (abs(y - 38) < 24), 2, y >= 90)
    truth[(abs(x - 122) < 28) & (y > 40) & (y < 104)] = 3
    labels = tifffile.imread("msseg-out/colour.stack.labels.tif")
    for surface in (2, 3):  # the poster and the box
        assert agreement(labels == labels[truth == surface][0], truth == surface) > 0.99

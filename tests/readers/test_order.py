"""The one natural order of files."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import msseg
from msseg.readers.paths import in_band_order, in_natural_order


@pytest.mark.parametrize(
    "names",
    [
        "z0um z0.25um z0.5um z1um z10um",
        "z-10 z-3 z0 z2",
        "z1 Z2 z3 Z12",
        "img-1 img-2 img-10",
        "at_-2 at_-1 at_+1",
        "B1 B2 B8 B8A B9 B10",
        "2024.1 2024.2 2024.9 2024.10 2024.11",
        "v1.10_z0.25 v1.10_z0.5",
        "2024.1.9 2024.1.10 2024.2.1",
        "2024-01-09 2024-01-10 2024-02-01",
    ],
)
def test_names_go_by_the_values_of_their_numbers(names):
    ordered = [f"{name}.tif" for name in names.split()]
    assert in_natural_order(ordered[::-1]) == in_natural_order(sorted(ordered)) == ordered


@given(st.lists(st.integers(-400, 400), min_size=1, unique=True))
def test_depths_go_by_value(quarters):
    names = {f"s_z{each / 4:g}um.tif": each for each in [*quarters, 401]}
    assert [names[name] for name in in_natural_order(names)] == [*sorted(quarters), 401]


def test_a_typed_order_of_bands_is_kept():
    for names in (["B4", "B3", "B2"], ["B11", "B4", "B8"], ["B5", "B4", "B3", "B2", "B1"]):
        assert in_band_order(names) == names


@pytest.mark.parametrize("by_shell", [False, True])
def test_band_files_are_numbered_as_they_are_named(by_shell, run):
    Path("bands").mkdir()
    for k in range(1, 13):
        tifffile.imwrite(f"bands/s_B{k}.tif", np.full((20, 30), 10 * k, np.uint8))
    paths = sorted(Path("bands").iterdir()) if by_shell else ["bands"]
    run("segment", *paths, "--stack", "--bands", "4,3,2", "-b", 20)
    (record,) = Path("msseg-out").glob("*.json")
    assert msseg.load(record).modes[0, 0, 2:] == pytest.approx([40, 30, 20])

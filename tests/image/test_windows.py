"""Windows, grids and mosaics index as NumPy does."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from msseg.image.windows import Grid, Mosaic, Window


@given(st.tuples(st.slices(23), st.slices(31)), st.integers(1, 30), st.integers(1, 40))
def test_a_mosaic_is_sliced_as_an_array_is(index, rows, columns):
    index = tuple(slice(part.start, part.stop, abs(part.step or 1)) for part in index)
    array, grid = np.arange(23 * 31 * 3).reshape(23, 31, 3), Grid((23, 31), (rows, columns))
    mosaic = Mosaic(grid, array.dtype, lambda cell: array[grid.window(cell)], (2, 0))
    assert np.array_equal(mosaic[index], array[index][..., [2, 0]])
    assert Window.of(grid.shape, index).shape == array[index].shape[:2]


@given(st.data(), st.lists(st.integers(1, 7), min_size=1, max_size=4))
def test_windows_and_grids_take_any_number_of_axes(data, shape):
    array = np.arange(np.prod(shape)).reshape(shape)
    grid = Grid(array.shape, tuple(data.draw(st.integers(1, 4)) for _ in shape))
    starts, steps = ([data.draw(st.integers(low, 3)) for _ in shape] for low in (0, 1))
    index = tuple(slice(start, None, step) for start, step in zip(starts, steps, strict=True))
    mosaic = Mosaic(grid, array.dtype, lambda cell: array[grid.window(cell)])
    assert np.array_equal(mosaic[index], array[index])
    places = np.indices(shape)
    assert (sum(grid.window(cell).holds(places) for cell in range(len(grid))) == 1).all()

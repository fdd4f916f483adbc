"""Apply an EXIF or TIFF orientation."""

import numpy as np

ORIENTATION = 274  # the tag

# For each orientation: whether rows and columns swap, then the step along rows and columns.
_MOVES = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def swaps_axes(orientation: int) -> bool:
    return orientation in _MOVES and _MOVES[orientation][0]


def upright(stored: np.ndarray, orientation: int) -> np.ndarray:
    """Return an (H, W) or (H, W, C) array as it is meant to be seen."""
    if orientation not in _MOVES:
        return stored
    swap, down, across = _MOVES[orientation]
    view = (stored.swapaxes(0, 1) if swap else stored)[::down, ::across]
    if view.ndim == 2:
        return view.copy()
    turned = np.empty(view.shape, view.dtype)
    # Band by band, since NumPy is slow when its innermost loop is three samples long.
    for top in range(0, len(view), 64):
        for band in range(view.shape[2]):
            turned[top : top + 64, :, band] = view[top : top + 64, :, band]
    return turned

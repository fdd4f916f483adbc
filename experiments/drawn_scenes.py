"""Draw the scenes that show what no sample photograph does."""

import numpy as np
from PIL import Image

from experiments.images import SAMPLES

_PATCH = 96  # pixels
# Neighbouring patches are so unlike that each is segmented on its own.
_PATCH_COLOURS = np.array([(215, 190, 115), (125, 180, 215)])


def scale_chart() -> np.ndarray:
    """Return a chart with a row of ever plainer marks for each of x, y, r, g and b.

    A wider bandwidth in x loses upright bars, and one in y level ones. One in r, g or b loses the
    checks that differ in that primary alone.
    """
    y, x = np.indices((_PATCH, _PATCH))[..., None]
    checks = (x // 12 + y // 12) % 2 - 0.5
    marks = [
        [-39 * (abs(across - 47.6) < width / 2) for width in (4, 5, 6, 7, 12)] for across in (x, y)
    ]
    marks += [[checks * primary * step for step in (32, 41, 46, 55, 72)] for primary in np.eye(3)]
    patches = [
        [_PATCH_COLOURS[(row + column) % 2] + mark for column, mark in enumerate(series)]
        for row, series in enumerate(marks)
    ]
    return np.vstack([np.hstack(row) for row in patches]).astype(np.uint8)


def colour_and_depth() -> tuple[np.ndarray, np.ndarray]:
    """Return a room as colours and as depths in millimetres.

    A box has the wall's colour and stands before it. A poster has the wall's depth.
    """
    random = np.random.default_rng(0)
    y, x = np.indices((120, 180))
    floor, poster = y >= 90, (abs(x - 45) < 22) & (abs(y - 38) < 24)
    box = (abs(x - 122) < 28) & (y > 40) & (y < 104)
    wall_colour = 205, 195, 170
    colour = np.full((*x.shape, 3), wall_colour, float)
    colour[floor], colour[poster], colour[box] = (120, 80, 50), (50, 100, 170), wall_colour
    depth = np.where(box, 2400, np.where(floor, 4000 - 30 * (y - 90), 4000))
    colour += random.normal(0, 3, colour.shape)
    depth = depth + random.normal(0, 15, depth.shape)
    return colour.round().astype(np.uint8), depth.round().astype(np.uint16)


def write_samples() -> None:
    """Write the room into sample_images."""
    (SAMPLES / "room").mkdir(exist_ok=True)
    for name, pixels in zip(("colour", "depth"), colour_and_depth(), strict=True):
        Image.fromarray(pixels).save(SAMPLES / "room" / f"{name}.png")

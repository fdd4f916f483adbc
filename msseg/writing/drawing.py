"""Full-size pictures of a result, and PNG encoding."""

import io

import numpy as np
from PIL import Image, PngImagePlugin

from msseg.picture.samples import Picture, row_blocks
from msseg.pipeline.segmentation import Segmentation, displayed
from msseg.writing.store import SIGNATURE

_OUTLINE = (255, 240, 0)
_PIXELS_PER_OUTLINE_WIDTH = 1500  # of the longer side, so that outlines show on a large picture
_HEIGHT_UNIT = 2.0  # of merge cost; this far above the "auto" level a border is 73% black


def encode_png(pixels: np.ndarray) -> bytes:
    file, notes = io.BytesIO(), PngImagePlugin.PngInfo()
    notes.add_text("Software", SIGNATURE)
    Image.fromarray(pixels).save(file, "PNG", compress_level=1, pnginfo=notes)
    return file.getvalue()


def input_colours(picture: Picture, window: tuple) -> np.ndarray:
    shown = displayed(picture.levels(window))
    return np.broadcast_to(shown, (*shown.shape[:2], 3))


def boundaries(found: Segmentation) -> np.ndarray:
    """Return the input with the labels' outlines drawn over it."""
    picture, labels = found.need_picture("drawing boundaries"), found.labels
    canvas = np.empty((*labels.shape, 3), np.uint8)
    for rows in row_blocks(picture.samples):
        canvas[rows] = input_colours(picture, np.s_[rows, :])
    for gap in range(1, 2 + max(labels.shape) // _PIXELS_PER_OUTLINE_WIDTH):
        canvas[gap // 2 : -gap + gap // 2][labels[gap:] != labels[:-gap]] = _OUTLINE
        canvas[:, gap // 2 : -gap + gap // 2][labels[:, gap:] != labels[:, :-gap]] = _OUTLINE
    return canvas


def border_strength(found: Segmentation) -> np.ndarray:
    """Return the leaves' borders on white, darker the later they go; "auto" cuts at mid-grey."""
    from msseg.regions.pieces import contacts, number_borders

    assert found.hierarchy is not None
    leaves = found.hierarchy.leaves
    touching = contacts(leaves)
    border_of, pairs = number_borders(leaves.ravel()[touching])
    heights = found.hierarchy.border_heights(pairs)
    greys = np.rint(255 / (1 + np.exp(heights / _HEIGHT_UNIT))).astype(np.uint8)
    canvas = np.full(leaves.size, 255, np.uint8)
    np.minimum.at(canvas, touching[:, 0], greys[border_of])
    return canvas.reshape(leaves.shape)

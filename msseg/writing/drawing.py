"""Full-size pictures of a result, and PNG encoding."""

import zlib
from typing import NamedTuple

import imagecodecs
import numpy as np
from PIL import Image

from msseg.labels.hierarchy import border_heights
from msseg.options.norms import choose_display
from msseg.picture.blocks import row_blocks
from msseg.picture.display import Display
from msseg.picture.samples import Picture
from msseg.picture.windows import Window, middle_slice
from msseg.pipeline.segmentation import Segmentation, Whole
from msseg.results.committing import SIGNATURE
from msseg.writing.shading import MASKED

_OUTLINES = np.array([(255, 240, 0), (0, 255, 255), (255, 0, 255)])  # in order of preference
_NEAR, _CLASHING = 135, 0.02  # a colour is passed over if this share of the picture is this near
_PNG_HEADER = 33  # bytes; further chunks go after it
_GLANCE = 64  # pixels a side
_PIXELS_PER_OUTLINE_WIDTH = 1500  # of the longer side, so that outlines show on a large picture
_SIDE_PER_OUTLINE_WIDTH = 40  # of a typical label, so that they do not bury small ones
_HEIGHT_UNIT = 2.0  # of merge cost; this far above the "auto" level a border is 73% black


def encode_png(pixels: np.ndarray) -> bytes:
    """One fixed filter is twice as fast as Pillow's choice among them, and no larger."""
    data = imagecodecs.png_encode(
        np.ascontiguousarray(pixels), level=1, filter=imagecodecs.PNG.FILTER.SUB
    )
    chunk = b"tEXtSoftware\0" + SIGNATURE.encode()
    signature = (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4)
    return b"".join([data[:_PNG_HEADER], signature, data[_PNG_HEADER:]])


def preview_display(found: Segmentation) -> Display:
    """Return how to show a result to people: as its segmented image is, or brighter."""
    if found.picture is None:
        return found.display
    return choose_display(found.plan.settings, found.picture, faithful=False)


def input_colours(picture: Picture, window: tuple, display: Display) -> np.ndarray:
    part = picture.on(display.norm).part(window)
    canvas = np.empty((*part.shape, 3), np.uint8)
    for rows in row_blocks(part.samples):
        canvas[rows] = display.colours(part.levels(np.s_[rows, :]))
    return canvas


def segmented_colours(found: Segmentation, window: tuple, display: Display) -> np.ndarray:
    image = np.atleast_3d(found.image(window, display))
    return image[..., :3] if image.shape[2] >= 3 else image[..., [0, 0, 0]]


def with_mask(pixels: np.ndarray, used: np.ndarray) -> np.ndarray:
    pixels = np.array(pixels, np.uint8, order="C")
    pixels[used == 0] = MASKED
    return pixels


class Pen(NamedTuple):
    colour: np.ndarray
    width: int

    def outline(self, canvas: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Draw on the canvas, and return it."""
        for gap in range(1, 1 + self.width):
            canvas[gap // 2 : -gap + gap // 2][labels[gap:] != labels[:-gap]] = self.colour
            canvas[:, gap // 2 : -gap + gap // 2][labels[:, gap:] != labels[:, :-gap]] = self.colour
        return canvas

    def outline_resized(self, canvas: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Bring the labels to the canvas's size first, so that lines keep their width."""
        index = Image.fromarray(np.ascontiguousarray(labels))
        return self.outline(
            canvas, np.asarray(index.resize(canvas.shape[1::-1], Image.Resampling.NEAREST))
        )


def choose_pen(canvas: np.ndarray, whole: Whole | None = None) -> Pen:
    """Return a colour that shows on the canvas, and a width that suits a result at full size."""
    step = 1 + max(canvas.shape[:2]) // _GLANCE
    glance = canvas[::step, ::step].reshape(-1, 1, 3)
    clashes = (np.linalg.norm(glance - _OUTLINES, axis=2) < _NEAR).mean(axis=0)
    colour = _OUTLINES[clashes.clip(_CLASHING).argmin()]
    if whole is None:
        return Pen(colour, 1)
    visible = max(whole.shape) // _PIXELS_PER_OUTLINE_WIDTH
    return Pen(colour, 1 + min(visible, int(whole.typical_side // _SIDE_PER_OUTLINE_WIDTH)))


def as_plane(values: np.ndarray, window: Window) -> np.ndarray:
    """Drop the first axis of a window that is one slice of a stack."""
    return values[0] if len(window) == 3 else values


def boundaries(found: Segmentation) -> np.ndarray:
    """Return the input with the labels' outlines drawn over it."""
    picture = found.need_picture("drawing boundaries")
    middle = middle_slice(found.labels.shape)
    canvas = as_plane(input_colours(picture, middle, preview_display(found)), middle)
    return choose_pen(canvas, found.whole).outline(canvas, as_plane(found.labels[middle], middle))


def border_strength(found: Segmentation) -> np.ndarray:
    """Return the leaves' borders on white, darker the later they go; "auto" cuts at mid-grey."""
    from msseg.labels.pieces import contacts, number_borders

    assert found.hierarchy is not None
    middle = middle_slice(found.labels.shape)
    leaves = as_plane(found.hierarchy.leaves[middle], middle)
    touching = contacts(leaves)
    border_of, pairs = number_borders(leaves.ravel()[touching])
    heights = border_heights(found.hierarchy.pairs, found.hierarchy.heights, pairs)
    greys = np.rint(255 / (1 + np.exp(heights / _HEIGHT_UNIT))).astype(np.uint8)
    canvas = np.full(leaves.size, 255, np.uint8)
    np.minimum.at(canvas, touching[:, 0], greys[border_of])
    return canvas.reshape(leaves.shape)

"""Colours for labels, bandwidths and confidence, shared by the overview and the page."""

import colorsys
import zlib
from typing import NamedTuple

import imagecodecs
import numpy as np
from PIL import Image

from msseg.image.display import Display
from msseg.image.samples import InputImage
from msseg.image.windows import Window, middle_slice, row_blocks
from msseg.labels.hierarchy import border_heights
from msseg.labels.segmentation import Segmentation, Whole
from msseg.method.selection import Domain
from msseg.options.norms import choose_display
from msseg.results.commit import SIGNATURE

INK, MASKED = (35, 35, 40), (232, 232, 232)
LABEL_COLOURS = 251  # after which they repeat

# Dark blue through green to yellow, with lightness rising steadily.
_RAMP = np.array([(48, 24, 100), (48, 100, 150), (32, 156, 138), (120, 204, 84), (250, 230, 50)])
_GOLDEN = (5**0.5 - 1) / 2  # steps of this fraction keep successive hues far apart
_SHADES = (0.62, 0.95), (0.80, 0.70), (0.36, 0.98), (0.85, 0.88), (0.50, 0.56), (0.45, 0.80)
_TIED, _DECISIVE = (40, 40, 48), (255, 196, 120)
_CONFIDENCE_STEPS = ["tie", "", "0.5", "", "sure"]
_UNITS = {"x": "pixels", "y": "pixels", "z": "slices", "t": "frames"}
_MOST_NAMED = 5  # features in a title


class Shading(NamedTuple):
    """A map in a few steps of colour."""

    title: str
    steps: np.ndarray  # for each row of the mode map
    colours: np.ndarray
    names: list[str]


def domain_maps(found: Segmentation) -> list[list[Shading]]:
    """Return for each selected domain its bandwidths, and its confidence if that was measured."""
    maps = []
    for column, place in enumerate(found.plan.selected()):
        domain = found.plan.domains[place]
        names = " ".join(found.plan.features[k] for k in domain.features)
        if len(domain.features) > _MOST_NAMED:
            names = f"{len(domain.features)} features"
        maps.append([_bandwidths(found, domain, names)])
        if found.modemap.confidence.shape[1]:
            maps[-1].append(_confidence(found.modemap.confidence[:, column], names))
    return maps


def label_colours(labels: np.ndarray) -> np.ndarray:
    palette = [
        colorsys.hsv_to_rgb(n * _GOLDEN % 1, *_SHADES[n % len(_SHADES)])
        for n in range(LABEL_COLOURS)
    ]
    colours = np.take((255 * np.array(palette)).astype(np.uint8), labels, axis=0, mode="wrap")
    colours[labels == 0] = INK
    return colours


def _bandwidths(found: Segmentation, domain: Domain, names: str) -> Shading:
    column = int(np.argmax(domain.scales[-1] > domain.scales[0]))  # of a feature that varies
    feature = domain.features[column]
    units = {_UNITS.get(found.plan.features[k], "levels") for k in domain.features}
    note = "" if len(units) > 1 else f", {units.pop()}"
    if (domain.scales != domain.scales[:, :1]).any():
        note = f" (legend: {found.plan.features[feature]})"
    values = domain.scales[found.plan.choosable_scales, column]
    return Shading(
        f"Bandwidth of {names}{note}",
        np.searchsorted((values[1:] + values[:-1]) / 2, found.modemap.bandwidths[:, feature]),
        _along(_RAMP, len(values)),
        [f"{value:.3g}" if value < 1000 else f"{value:.0f}" for value in values],
    )


def _confidence(values: np.ndarray, names: str) -> Shading:
    count = len(_CONFIDENCE_STEPS)
    steps = np.searchsorted(np.arange(1, count) / count, values)
    colours = _along(np.array([_TIED, _DECISIVE]), count)
    return Shading(f"Confidence in {names}", steps, colours, _CONFIDENCE_STEPS)


def _along(ramp: np.ndarray, count: int) -> np.ndarray:
    places, anchors = np.linspace(0, 1, count), np.linspace(0, 1, len(ramp))
    return np.column_stack([np.interp(places, anchors, each) for each in ramp.T]).astype(np.uint8)


# Full-size images of a result, and PNG encoding.

_OUTLINES = np.array([(255, 240, 0), (0, 255, 255), (255, 0, 255)])  # in order of preference
_NEAR, _CLASHING = 135, 0.02  # a colour is passed over if this share of the image is this near
_PNG_HEADER = 33  # bytes; further chunks go after it
_GLANCE = 64  # pixels a side
_PIXELS_PER_OUTLINE_WIDTH = 1500  # of the longer side, so that outlines show on a large image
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
    if found.image is None:
        return found.display
    return choose_display(found.plan.settings, found.image, faithful=False)


def input_colours(image: InputImage, window: tuple, display: Display) -> np.ndarray:
    part = image.on(display.norm).part(window)
    canvas = np.empty((*part.shape, 3), np.uint8)
    for rows in row_blocks(part.samples):
        canvas[rows] = display.colours(part.levels(np.s_[rows, :]))
    return canvas


def segmented_colours(found: Segmentation, window: tuple, display: Display) -> np.ndarray:
    image = np.atleast_3d(found.render(window, display))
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
    image = found.need_image("drawing boundaries")
    middle = middle_slice(found.labels.shape)
    canvas = as_plane(input_colours(image, middle, preview_display(found)), middle)
    return choose_pen(canvas, found.whole).outline(canvas, as_plane(found.labels[middle], middle))


def border_strength(found: Segmentation) -> np.ndarray:
    """Return the leaves' borders on white, darker the later they go; "auto" cuts at mid-grey."""
    from msseg.labels.maps import contacts, number_borders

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

"""Draw a result: its labels, outlines, bandwidths and confidence. The overview and the page do."""

import colorsys
from typing import NamedTuple

import numpy as np
from PIL import Image

from msseg.errors import InputError
from msseg.image.display import Display, in_grey
from msseg.image.samples import InputImage
from msseg.image.windows import Window, middle_slice, row_blocks
from msseg.labels.hierarchy import border_heights
from msseg.labels.maps import compact_labels, contacts, look_up, number_borders
from msseg.labels.segmentation import Segmentation
from msseg.labels.tiled import TiledSegmentation
from msseg.method.selection import Domain
from msseg.options.norms import cell_band, choose_display
from msseg.options.settings import Settings
from msseg.results.png import IndexedImage

INK = (35, 35, 40)  # of text, and of pixels with no label
MASKED = (232, 232, 232)

LABEL_COLOURS = 251  # after which they repeat
_HUE_STEP = (5**0.5 - 1) / 2  # the golden ratio keeps successive hues far apart
# Pairs of saturation and value, which the labels take in turn.
_SHADES = (0.62, 0.95), (0.80, 0.70), (0.36, 0.98), (0.85, 0.88), (0.50, 0.56), (0.45, 0.80)

_MAX_INDEXED_LABELS = 255
# More labels take their colours from a cube that leaves out the darkest levels. The step through it
# is prime to its size, so none repeats, and moves each primary far.
_CUBE_SIDE = 216
_CUBE_STEP = (177 * _CUBE_SIDE + 145) * _CUBE_SIDE + 119

# Dark blue through green to yellow, with lightness rising steadily.
BANDWIDTH_RAMP = (48, 24, 100), (48, 100, 150), (32, 156, 138), (120, 204, 84), (250, 230, 50)
_CONFIDENCE_RAMP = (40, 40, 48), (255, 196, 120)
_CONFIDENCE_NAMES = ["tie", "", "0.5", "", "sure"]
_UNITS = {"x": "pixels", "y": "pixels", "z": "slices", "t": "frames"}
_MAX_TITLE_FEATURES = 5
_MAX_TITLE_NAME = 16  # characters of a band's own name

_OUTLINE_COLOURS = np.array([(255, 240, 0), (0, 255, 255), (255, 0, 255)])  # the best first
NUCLEUS_COLOUR = np.array((60, 150, 255))  # of an outline within that of a cell
_CLASH_DISTANCE = 135  # in RGB; a nearer pixel hides an outline
_TOLERATED_CLASHES = 0.02  # of the pixels
_CLASH_SAMPLES = 64  # along the longer side
_PIXELS_PER_OUTLINE_WIDTH = 1500  # of the longer side, so that outlines show on a large image
_SIDE_PER_OUTLINE_WIDTH = 40  # of a typical label, so that they do not bury small ones
_FAINT_CONTRAST = 24  # levels
_LINE_CONTRAST = 70  # levels between a line on a faint border and the colour under it
_HEIGHT_UNIT = 2.0  # of merge cost; this far above the "auto" level a border is 73% black


class Shading(NamedTuple):
    """A map in a few steps of colour."""

    title: str
    steps: np.ndarray  # for each row of the mode map
    colours: np.ndarray  # for each step
    names: list[str]  # likewise


class Pen(NamedTuple):
    """How outlines are drawn."""

    colour: np.ndarray
    width: int = 1

    def outline(self, canvas: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Draw the labels' outlines on a canvas of the same size, and return it."""
        # A line widens by marking the middle between ever further pixels that differ.
        for gap in range(1, 1 + self.width):
            middle = slice(gap // 2, gap // 2 - gap)
            canvas[middle][labels[gap:] != labels[:-gap]] = self.colour
            canvas[:, middle][labels[:, gap:] != labels[:, :-gap]] = self.colour
        return canvas

    def outline_resized(self, canvas: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """As `outline`, but bring the labels to the canvas's size first."""
        height, width = canvas.shape[:2]
        image = Image.fromarray(np.ascontiguousarray(labels))
        resized = image.resize((width, height), Image.Resampling.NEAREST)
        return self.outline(canvas, np.asarray(resized))


class BoundaryStyle(NamedTuple):
    """How NAME.boundaries.png is drawn, the same in every tile."""

    image: InputImage  # that the outlines are drawn over
    display: Display
    pen: Pen


def preview_display(result: Segmentation) -> Display:
    """Return how to show a result to people: as its segmented image is, or brighter."""
    if result.image is None:
        return result.display
    return choose_display(result.plan.settings, result.image, faithful=False)


def outline_backdrop(image: InputImage, settings: Settings) -> tuple[InputImage, Display]:
    """Return what outlines are drawn over, and how to show it: the input, or the cells' band."""
    if not settings.cells:
        return image, choose_display(settings, image, faithful=False)
    band = cell_band(image, settings)
    return band, in_grey(band.norm)


def input_colours(image: InputImage, window: tuple, display: Display) -> np.ndarray:
    """Return a window of the input as uint8 RGB."""
    part = image.with_norm(display.norm).part(window)
    canvas = np.empty((*part.shape, 3), np.uint8)
    for rows in row_blocks(part.samples):
        canvas[rows] = display.colours(part.levels(np.s_[rows, :]))
    return canvas


def segmented_colours(result: Segmentation, window: tuple, display: Display) -> np.ndarray:
    """Return a window of the segmented image as uint8 RGB."""
    image = np.atleast_3d(result.render(window, display))
    return image[..., :3] if image.shape[2] >= 3 else image[..., [0, 0, 0]]


def label_colours(labels: np.ndarray) -> np.ndarray:
    """Return a label map as uint8 RGB, in colours that tell neighbours apart."""
    colours = np.take(_label_palette(LABEL_COLOURS), labels, axis=0, mode="wrap")
    colours[labels == 0] = INK
    return colours


def draw_labels(result: Segmentation) -> np.ndarray | IndexedImage:
    """Return NAME.labels.png: a colour for each label, and black for 0.

    If a palette can hold them all, its indices are the labels.
    """
    count = result.count
    if count <= _MAX_INDEXED_LABELS:
        palette = _label_palette(count + 1)
        palette[0] = 0
        image = IndexedImage(result.labels.shape, palette)
        image.indices[:] = result.labels
        return image
    return look_up(_cube_palette(count + 1), result.labels)


def labels_of_colours(colours: np.ndarray) -> np.ndarray:
    """Undo `draw_labels`, given each pixel's colour as 65536 R + 256 G + B.

    Colours that were painted in get the next numbers. Another program's image is left as it is.
    """
    ranks, used = compact_labels(colours)
    count = _MAX_INDEXED_LABELS + 2 * len(used)  # labels may have been erased
    for palette in (_label_palette(_MAX_INDEXED_LABELS + 1), _cube_palette(count)):
        label_of = {colour: label for label, colour in enumerate(palette @ [65536, 256, 1])}
        numbers = np.array([0, *(label_of.get(colour, 0) for colour in used[1:])])
        is_new = (numbers == 0) & (used > 0)
        if 2 * is_new.sum() < len(used) - 1:
            return look_up(np.where(is_new, numbers.max() + is_new.cumsum(), numbers), ranks)
    return colours


def with_mask(pixels: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return a copy of RGB pixels that is grey where `used` is 0."""
    pixels = np.array(pixels, np.uint8, order="C")
    pixels[used == 0] = MASKED
    return pixels


def with_faint_borders(colours: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return a segmented RGB image with lines on the borders that its colours hardly show."""
    levels = colours.astype(np.int16)
    is_faint = np.zeros(labels.shape, bool)
    for here, there in (np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:]):
        contrast = np.abs(levels[here] - levels[there]).max(axis=-1)
        is_faint[here] |= (labels[here] != labels[there]) & (contrast < _FAINT_CONTRAST)
    is_dark = levels.mean(axis=-1, keepdims=True) < _LINE_CONTRAST
    lines = (levels + np.where(is_dark, _LINE_CONTRAST, -_LINE_CONTRAST)).clip(0, 255)
    return np.where(is_faint[..., None], lines, levels).astype(np.uint8)


def as_plane(values: np.ndarray, window: Window) -> np.ndarray:
    """Drop the first axis of a window that is one slice of a stack."""
    return values[0] if len(window) == 3 else values


def domain_maps(result: Segmentation) -> list[list[Shading]]:
    """Return for each selected domain its bandwidths, and its confidence if that was measured."""
    confidence = result.modemap.confidence
    maps = []
    for column, index in enumerate(result.plan.selected()):
        domain = result.plan.domains[index]
        name = domain_title(result, domain)
        maps.append([_shade_bandwidths(result, domain, name)])
        if confidence.shape[1]:
            maps[-1].append(_shade_confidence(confidence[:, column], name))
    return maps


def domain_title(result: Segmentation, domain: Domain) -> str:
    """Name a domain for people: by its features, or by its only band's own name."""
    first, *others = domain.features
    if len(domain.features) > _MAX_TITLE_FEATURES:
        return f"{len(domain.features)} features"
    names = [result.plan.features[feature] for feature in domain.features]
    if not others and names[0].startswith("c"):
        band_names = result.metadata.band_names
        own = band_names[first - result.plan.axes]
        if 0 < len(own) <= _MAX_TITLE_NAME and own.isascii() and band_names.count(own) == 1:
            return own
    return " ".join(names)


def choose_pen(canvas: np.ndarray) -> Pen:
    """Return a thin pen whose colour shows on this canvas."""
    step = _clash_step(canvas.shape[:2])
    return Pen(_outline_colour(canvas[::step, ::step]))


def choose_boundary_style(result: TiledSegmentation) -> BoundaryStyle:
    """Return a display and a pen that suit a whole result at full size."""
    if result.image is None:
        raise InputError("drawing boundaries needs the input image, which a loaded result lacks")
    shape = result.whole.shape
    image, display = outline_backdrop(result.image, result.plan.settings)
    sample = input_colours(image, middle_slice(shape, _clash_step(shape[-2:])), display)
    visible = max(shape) // _PIXELS_PER_OUTLINE_WIDTH
    bearable = int(result.whole.typical_side // _SIDE_PER_OUTLINE_WIDTH)
    pen = Pen(_outline_colour(sample), 1 + min(visible, bearable))
    return BoundaryStyle(image.without_statistics(), display, pen)


def draw_boundaries(result: TiledSegmentation, window: Window, style: BoundaryStyle) -> np.ndarray:
    """Return a window of the input, one slice thick, with the labels' outlines drawn over it."""
    # A line can reach into the window from a border outside it.
    margin = np.array([0, style.pen.width, style.pen.width][-len(window) :])
    wider = window.grown(margin, result.whole.shape)
    canvas = input_colours(style.image, wider, style.display)
    plane, labels = as_plane(canvas, wider), as_plane(result.read_labels(wider), wider)
    if result.read_cells:
        style.pen._replace(colour=NUCLEUS_COLOUR).outline(plane, labels)
        labels = as_plane(result.read_cells(wider), wider)
    style.pen.outline(plane, labels)
    return canvas[window.relative_to(wider)]


def draw_hierarchy(result: Segmentation) -> np.ndarray:
    """Return the leaves' borders on white, darker the later they go; "auto" cuts at mid-grey."""
    hierarchy = result.hierarchy
    assert hierarchy is not None
    middle = middle_slice(result.labels.shape)
    leaves = as_plane(hierarchy.leaves[middle], middle)
    touching = contacts(leaves)
    border_of_contact, sides = number_borders(leaves.ravel()[touching])
    heights = border_heights(hierarchy.pairs, hierarchy.heights, sides)
    greys = np.rint(255 / (1 + np.exp(heights / _HEIGHT_UNIT))).astype(np.uint8)
    canvas = np.full(leaves.size, 255, np.uint8)
    np.minimum.at(canvas, touching[:, 0], greys[border_of_contact])
    return canvas.reshape(leaves.shape)


def _label_palette(count: int) -> np.ndarray:
    colours = [
        colorsys.hsv_to_rgb(label * _HUE_STEP % 1, *_SHADES[label % len(_SHADES)])
        for label in range(count)
    ]
    return (255 * np.array(colours)).astype(np.uint8)


def _cube_palette(count: int) -> np.ndarray:
    places = np.arange(count) * _CUBE_STEP % _CUBE_SIDE**3
    colours = np.column_stack(np.unravel_index(places, (_CUBE_SIDE,) * 3)) + 256 - _CUBE_SIDE
    colours[0] = 0
    return colours.astype(np.uint8)


def _clash_step(shape: tuple[int, ...]) -> int:
    return 1 + max(shape) // _CLASH_SAMPLES


def _outline_colour(sample: np.ndarray) -> np.ndarray:
    """Return the first outline colour that few of these RGB pixels are near, or else the best."""
    distances = np.linalg.norm(sample.reshape(-1, 1, 3) - _OUTLINE_COLOURS, axis=2)
    clashes = (distances < _CLASH_DISTANCE).mean(axis=0)
    return _OUTLINE_COLOURS[clashes.clip(_TOLERATED_CLASHES).argmin()]


def _shade_bandwidths(result: Segmentation, domain: Domain, name: str) -> Shading:
    """Return a domain's chosen scales as a map, named by the first feature that varies."""
    features = result.plan.features
    column = int(np.argmax(domain.scales[-1] > domain.scales[0]))
    feature = domain.features[column]
    units = {_UNITS.get(features[each], "levels") for each in domain.features}
    if (domain.scales != domain.scales[:, :1]).any():
        note = f" (legend: {features[feature]})"
    else:
        note = f", {units.pop()}" if len(units) == 1 else ""
    values = domain.scales[result.plan.choosable_scales, column]
    midpoints = (values[1:] + values[:-1]) / 2
    return Shading(
        f"Bandwidth of {name}{note}",
        np.searchsorted(midpoints, result.modemap.bandwidths[:, feature]),
        sample_ramp(BANDWIDTH_RAMP, len(values)),
        list(map(spell_bandwidth, values)),
    )


def spell_bandwidth(value: float) -> str:
    """Return a bandwidth as a key shows it."""
    return f"{value:.3g}" if value < 1000 else f"{value:.0f}"


def _shade_confidence(values: np.ndarray, name: str) -> Shading:
    count = len(_CONFIDENCE_NAMES)
    steps = np.searchsorted(np.arange(1, count) / count, values)
    colours = sample_ramp(_CONFIDENCE_RAMP, count)
    return Shading(f"Confidence in {name}", steps, colours, _CONFIDENCE_NAMES)


def sample_ramp(ramp: tuple[tuple[int, int, int], ...], count: int) -> np.ndarray:
    """Return so many colours, evenly spaced along a ramp."""
    places, anchors = np.linspace(0, 1, count), np.linspace(0, 1, len(ramp))
    primaries = [np.interp(places, anchors, primary) for primary in zip(*ramp, strict=True)]
    return np.column_stack(primaries).astype(np.uint8)

"""NAME.overview.png: the input, the result, and each domain's bandwidths and confidence."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from msseg.image.calibration import slice_depth
from msseg.image.display import Display
from msseg.image.windows import Shape, Window
from msseg.labels.segmentation import Segmentation, flattened
from msseg.options.settings import spell_count
from msseg.results import drawing
from msseg.results.drawing import (
    INK,
    Shading,
    choose_pen,
    domain_maps,
    input_colours,
    label_colours,
    preview_display,
    segmented_colours,
    with_mask,
)

_PANEL = 480  # the longer side of an image in the top row
_NARROWEST = 300  # a top-row column, so that titles and legends fit beside a tall image
GAP, TITLE, LEGEND, _SWATCH = 14, 26, 38, 12
_LEGIBLE = 6  # pixels of a panel across a typical label
_MAPS_PER_ROW = 5
_MOST_KEYED = 8  # bands
_LEGEND_NUMBER = 34  # pixels that one number needs
PAPER = (255, 255, 255)

Font = ImageFont.FreeTypeFont | ImageFont.ImageFont
Key = list[tuple[str, tuple[int, ...]]]  # bands, with their colours


def glance_step(shape: Sequence[int], side: int = _PANEL) -> int:
    """Thin a large image to about twice a panel's size, which is enough to smooth it from."""
    return max(1, max(shape) // (2 * side))


def draw_overview(
    found: Segmentation, close_up: Callable[[tuple[int, int]], Segmentation]
) -> np.ndarray:
    """`found` may be thinned. `close_up` gives a window of some rows and columns at full size."""
    display = preview_display(found)
    panels = _top_panels(found, display, close_up)
    column = max(panels[0][1].width, _NARROWEST)
    abreast = 2 if len(panels) == 4 else len(panels)
    panel_height = TITLE + panels[0][1].height + GAP
    inner = abreast * (column + GAP) - GAP
    chosen = domain_maps(found)
    across = min(max(len(chosen), abreast), _MAPS_PER_ROW)
    map_column = (inner + GAP) // across - GAP
    map_size = _fitted(found.labels.shape, map_column, _PANEL)
    map_height = TITLE + map_size[1] + LEGEND + GAP // 2
    row_height = map_height * max(map(len, chosen), default=0)
    maps_top = GAP + len(panels) // abreast * panel_height
    footer = maps_top + -(-len(chosen) // across) * row_height
    key = band_key(found, display)

    page = Image.new("RGB", (inner + 2 * GAP, footer + TITLE * (1 + bool(key))), PAPER)
    pen = ImageDraw.Draw(page)
    large, small = ImageFont.load_default(16), ImageFont.load_default(12)
    for place, (title, image) in enumerate(panels):
        left, top = GAP + place % abreast * (column + GAP), GAP + place // abreast * panel_height
        pen.text((left, top), title, INK, large)
        page.paste(image, (left, top + TITLE))
    for place, maps in enumerate(chosen):
        left, top = (
            GAP + place % across * (map_column + GAP),
            maps_top + place // across * row_height,
        )
        for shading in maps:
            pen.text((left, top), shading.title, INK, large)
            page.paste(shaded(found, shading, map_size), (left, top + TITLE))
            draw_legend(pen, small, shading, left, top + TITLE + map_size[1] + 4, map_column)
            top += map_height
    draw_footer(pen, small, found, key, footer)
    return np.asarray(page)


def draw_footer(
    pen: ImageDraw.ImageDraw, small: Font, found: Segmentation, key: Key, footer: int
) -> None:
    settings = found.plan.settings
    summary = f"bandwidths {settings.bandwidths}    domains {settings.domains}"
    pen.text((GAP, footer), summary, INK, small)
    left = GAP
    for name, colour in key:
        pen.rectangle((left, footer + TITLE, left + _SWATCH, footer + TITLE + _SWATCH), colour, INK)
        pen.text((left + _SWATCH + 4, footer + TITLE), name, INK, small)
        left += _SWATCH + int(pen.textlength(name, small)) + GAP


def band_key(found: Segmentation, display: Display) -> Key:
    """Return the bands of a composite, or some spread among many, with their colours."""
    names = found.metadata.band_names
    channels = found.plan.features[found.plan.axes :]
    if len(names) == 1 or (channels[0] != "c1" if channels else len(names) == 3):
        return []
    numbers = found.plan.settings.bands or range(1, len(names) + 1)
    colours = 255 * display.mix / display.mix.max(axis=1, keepdims=True).clip(1e-9)
    shown = np.linspace(0, len(names) - 1, min(len(names), _MOST_KEYED)).round().astype(int)
    return [(names[k] or f"band {numbers[k]}", tuple(map(int, colours[k]))) for k in shown]


def _top_panels(
    found: Segmentation, display: Display, close_up: Callable[[tuple[int, int]], Segmentation]
) -> list[tuple[str, Image.Image]]:
    size = _fitted(found.labels.shape, _PANEL, _PANEL)
    window, whole = _window(found, size), found.whole
    zoom, near, near_window, note = max(size) / max(whole.shape), found, window, ""
    if zoom < 0.5 and zoom * found.typical_side < _LEGIBLE:
        near, near_window, note = close_up(size[::-1]), np.s_[:, :], ": a detail at full size"
    used, near_used = found.modemap.rows[window], near.modemap.rows[near_window]
    near_labels = near.labels[near_window]
    image = segmented_colours(found, window, display)
    counted = spell_count(found.count, vars(found.plan.settings)) + note
    panels = [
        ("Segmented", panel(image, used, size)),
        (counted, panel(label_colours(near_labels), near_used, size)),
    ]
    if found.image is None or near.image is None:
        return panels
    shown = panel(input_colours(found.image, window, display), used, size)
    if found.region_sums is None:
        return [("Input", shown), *panels]
    under = (
        panel(input_colours(near.image, near_window, display), near_used, size) if note else shown
    )
    canvas = np.array(under)
    lines = Image.fromarray(choose_pen(canvas).outline_resized(canvas, near_labels))
    return [("Input", shown), (f"Outlines{note}", lines), *panels]


def _fitted(shape: tuple[int, ...], width: int, height: int) -> tuple[int, int]:
    zoom = min(width / shape[1], height / shape[0])
    if 0.9 < zoom < 1.1 and shape[1] <= width + GAP // 2:  # too near to be worth resampling
        zoom = 1
    return max(1, round(shape[1] * zoom)), max(1, round(shape[0] * zoom))


def _window(found: Segmentation, size: tuple[int, int]) -> tuple[slice, slice]:
    step = glance_step(found.labels.shape, max(size))
    return np.s_[::step, ::step]


def panel(pixels: np.ndarray, used: np.ndarray, size: tuple[int, int]) -> Image.Image:
    return Image.fromarray(with_mask(pixels, used)).resize(size, Image.Resampling.BOX)


def shaded(found: Segmentation, shading: Shading, size: tuple[int, int]) -> Image.Image:
    window = _window(found, size)
    shown = np.take(shading.colours[shading.steps], found.modemap.rows[window], axis=0)
    return panel(shown, found.labels[window], size)


def draw_legend(
    pen: ImageDraw.ImageDraw,
    font: Font,
    shading: Shading,
    left: int,
    top: int,
    width: int,
) -> None:
    step = width / len(shading.names)
    every = int(np.ceil(_LEGEND_NUMBER / step))
    for place, (text, colour) in enumerate(
        zip(shading.names, shading.colours.tolist(), strict=True)
    ):
        start = left + place * step
        pen.rectangle((start, top, start + step - 1, top + _SWATCH), tuple(colour))
        if place % every == 0:
            pen.text(
                (start + (step - pen.textlength(text, font)) / 2, top + _SWATCH + 3),
                text,
                INK,
                font,
            )


# The overview of a stack: a row for each of three sections, or for some frames of a film.

_SECTION_PANEL = 280  # pixels; the longest side
_FRAMES = 4


class Section(NamedTuple):
    title: str
    axis: int  # that it cuts across
    window: Window


def choose_sections(shape: Shape, along: str | None) -> list[Section]:
    places = [(axis, side // 2) for axis, side in enumerate(shape)]
    if along == "t":
        places = [(0, round(t)) for t in np.linspace(0, shape[0] - 1, min(_FRAMES, shape[0]))]
    sections = []
    for axis, at in places:
        index: list[slice] = [np.s_[:: glance_step([side], _SECTION_PANEL)] for side in shape]
        index[axis] = np.s_[at : at + 1]
        sections.append(Section(f"{f'{along}yx'[axis]} = {at}", axis, Window.of(shape, index)))
    return sections


def draw_sections(sections: Sequence[Section], parts: Sequence[Segmentation]) -> np.ndarray:
    """`parts` are the result in the sections' windows."""
    first, rows = parts[0], []
    display, lengths = drawing.preview_display(first), np.array(first.whole.shape, float)
    lengths[0] *= slice_depth(first.metadata.pixel_size)
    zoom = _SECTION_PANEL / lengths[first.plan.settings.along == "t" :].max()
    for section, part in zip(sections, parts, strict=True):
        height, width = (np.delete(lengths, section.axis) * zoom).round().clip(1).astype(int)
        rows.append(_panels(flattened(part, section.axis), display, (width, height)))
    key = band_key(first, display)
    footer = GAP + LEGEND + sum(TITLE + row[0][1].height + GAP for row in rows)
    size = GAP + len(rows[0]) * (_SECTION_PANEL + GAP), footer + TITLE * (1 + bool(key))
    page, top = Image.new("RGB", size, PAPER), GAP
    pen, large, small = ImageDraw.Draw(page), *map(ImageFont.load_default, (16, 12))
    for section, row in zip(sections, rows, strict=True):
        for column, (title, panel, shading) in enumerate(row):
            left = GAP + column * (_SECTION_PANEL + GAP)
            title = title if row is rows[0] else ""
            pen.text((left, top), title if column else f"{section.title}    {title}", INK, large)
            page.paste(panel, (left, top + TITLE))
            if shading and row is rows[-1]:
                draw_legend(pen, small, shading, left, footer - LEGEND - GAP // 2, _SECTION_PANEL)
        top += TITLE + row[0][1].height + GAP
    draw_footer(pen, small, first, key, footer)
    return np.asarray(page)


def _panels(
    found: Segmentation, display: Display, size: tuple[int, int]
) -> list[tuple[str, Image.Image, Shading | None]]:
    everything, used = np.s_[:, :], found.modemap.rows
    counted = spell_count(found.count, vars(found.plan.settings))
    images = {
        "Segmented": drawing.segmented_colours(found, everything, display),
        counted: label_colours(found.whole_labels()),
    }
    if found.image is not None:
        images = {"Input": drawing.input_colours(found.image, everything, display)} | images
    panels = {title: panel(pixels, used, size) for title, pixels in images.items()}
    if "Input" in panels and found.region_sums is not None:
        canvas = np.array(panels["Input"])
        lines = Image.fromarray(drawing.choose_pen(canvas).outline_resized(canvas, found.labels))
        panels = {"Input": panels["Input"], "Outlines": lines} | panels
    maps = [each for of_domain in domain_maps(found) for each in of_domain]
    shadings = [(each.title, shaded(found, each, size), each) for each in maps]
    return [*((title, panel, None) for title, panel in panels.items()), *shadings]

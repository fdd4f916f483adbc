"""The overview of a stack: a row for each of three sections, or for some frames of a film."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from msseg.options.spelling import spell_count
from msseg.picture.calibration import slice_depth
from msseg.picture.display import Display
from msseg.picture.windows import Shape, Window
from msseg.pipeline.parts import flattened
from msseg.pipeline.segmentation import Segmentation
from msseg.writing import drawing, overview
from msseg.writing.overview import GAP, LEGEND, PAPER, TITLE
from msseg.writing.shading import INK, Shading, domain_maps, label_colours

_PANEL = 280  # pixels; the longest side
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
        index: list[slice] = [np.s_[:: overview.glance_step([side], _PANEL)] for side in shape]
        index[axis] = np.s_[at : at + 1]
        sections.append(Section(f"{f'{along}yx'[axis]} = {at}", axis, Window.of(shape, index)))
    return sections


def draw_sections(sections: Sequence[Section], parts: Sequence[Segmentation]) -> np.ndarray:
    """`parts` are the result in the sections' windows."""
    first, rows = parts[0], []
    display, lengths = drawing.preview_display(first), np.array(first.whole.shape, float)
    lengths[0] *= slice_depth(first.metadata.pixel_size)
    zoom = _PANEL / lengths[first.plan.settings.along == "t" :].max()
    for section, part in zip(sections, parts, strict=True):
        height, width = (np.delete(lengths, section.axis) * zoom).round().clip(1).astype(int)
        rows.append(_panels(flattened(part, section.axis), display, (width, height)))
    key = overview.band_key(first, display)
    footer = GAP + LEGEND + sum(TITLE + row[0][1].height + GAP for row in rows)
    size = GAP + len(rows[0]) * (_PANEL + GAP), footer + TITLE * (1 + bool(key))
    page, top = Image.new("RGB", size, PAPER), GAP
    pen, large, small = ImageDraw.Draw(page), *map(ImageFont.load_default, (16, 12))
    for section, row in zip(sections, rows, strict=True):
        for column, (title, panel, shading) in enumerate(row):
            left = GAP + column * (_PANEL + GAP)
            title = title if row is rows[0] else ""
            pen.text((left, top), title if column else f"{section.title}    {title}", INK, large)
            page.paste(panel, (left, top + TITLE))
            if shading and row is rows[-1]:
                overview.draw_legend(pen, small, shading, left, footer - LEGEND - GAP // 2, _PANEL)
        top += TITLE + row[0][1].height + GAP
    overview.draw_footer(pen, small, first, key, footer)
    return np.asarray(page)


def _panels(
    found: Segmentation, display: Display, size: tuple[int, int]
) -> list[tuple[str, Image.Image, Shading | None]]:
    everything, used = np.s_[:, :], found.modemap.rows
    counted = spell_count(found.count, vars(found.plan.settings))
    pictures = {
        "Segmented": drawing.segmented_colours(found, everything, display),
        counted: label_colours(found.whole_labels()),
    }
    if found.picture is not None:
        pictures = {"Input": drawing.input_colours(found.picture, everything, display)} | pictures
    panels = {title: overview.panel(pixels, used, size) for title, pixels in pictures.items()}
    if "Input" in panels and found.region_sums is not None:
        canvas = np.array(panels["Input"])
        lines = Image.fromarray(drawing.choose_pen(canvas).outline_resized(canvas, found.labels))
        panels = {"Input": panels["Input"], "Outlines": lines} | panels
    maps = [each for of_domain in domain_maps(found) for each in of_domain]
    shaded = [(each.title, overview.shaded(found, each, size), each) for each in maps]
    return [*((title, panel, None) for title, panel in panels.items()), *shaded]

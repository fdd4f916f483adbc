"""The drawings that have titles and keys: the overview, the bandwidth maps and the partitions.

In the overview, a flat image gets large panels, with the maps below them. A stack gets a row of
small panels for each of three sections, or for some frames of a time-lapse.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from msseg.image.calibration import slice_depth
from msseg.image.display import Display
from msseg.image.windows import Shape, Window, middle_slice, row_blocks
from msseg.labels.maps import find_runs
from msseg.labels.segmentation import Segmentation
from msseg.labels.tiled import TiledSegmentation, flattened
from msseg.options.settings import spell_count
from msseg.results.drawing import (
    BANDWIDTH_RAMP,
    INK,
    MASKED,
    NUCLEUS_COLOUR,
    Pen,
    Shading,
    choose_pen,
    domain_maps,
    domain_title,
    input_colours,
    label_colours,
    outline_backdrop,
    preview_display,
    sample_ramp,
    segmented_colours,
    spell_bandwidth,
    with_faint_borders,
    with_mask,
)
from msseg.results.png import LONGEST_PNG, IndexedImage

# Lengths on the page, in pixels.
_PANEL_SIDE = 480  # the longer side of a flat image's panel
_SECTION_SIDE = 280  # and of a stack's
_MIN_COLUMN = 300  # so that titles and legends fit beside a tall image
_GAP = 14
_TITLE_HEIGHT = 26
_LEGEND_HEIGHT = 38
_SWATCH = 12  # the height of a colour in a legend
_NUMBER_WIDTH = 34  # that one number of a legend needs
_LEGIBLE_SIDE = 6  # of a typical label; smaller ones are shown in a detail

_WIDTH_PER_ZOOM = 350  # of a map at full size, for lettering of the usual size
_LARGEST_MAPS = 178_000_000  # pixels, of them all; Pillow refuses to open a little more

_MAPS_PER_ROW = 5
_MAX_KEYED_BANDS = 8
_MAX_FRAMES = 4  # of a time-lapse
_SCALES_SHOWN = 4  # of each domain's partitions, as in the report's figure 4
_PAPER = (255, 255, 255)

# The palette of the bandwidth maps runs from paper to ink, then has the masked grey, then the ramp.
_INK_INDEX = 31
_MASKED_INDEX = 32
_RAMP_START = 33

Size = tuple[int, int]  # width and height, as Pillow has them
BandKey = list[tuple[str, tuple[int, ...]]]  # bands' names, with their colours


class _Panel(NamedTuple):
    title: str
    image: Image.Image
    shading: Shading | None = None  # for its legend, if it is a map


class _Section(NamedTuple):
    title: str
    axis: int  # that it cuts across
    window: Window


def overview_windows(result: TiledSegmentation) -> list[Window]:
    """Return the windows of a result that its overview is drawn from."""
    shape = result.grid.shape
    if result.plan.settings.along:
        return [section.window for section in _choose_sections(shape, result.plan.settings.along)]
    return [middle_slice(shape, step=_step_for(shape, _PANEL_SIDE) if result.is_tiled else 1)]


def draw_overview(result: TiledSegmentation, parts: Sequence[Segmentation] = ()) -> np.ndarray:
    """Draw the overview. `parts` are the result in the `overview_windows`, if they are at hand."""
    parts = parts or [result.window(window) for window in overview_windows(result)]
    if result.plan.settings.along:
        return _draw_stack(result, parts)
    return _draw_flat(result, parts[0])


class _Page:
    """A white page, with room at its foot for the settings and the key to the bands' colours."""

    def __init__(
        self, width: int, body_height: int, result: Segmentation, display: Display
    ) -> None:
        key = _band_key(result, display)
        footer_height = _TITLE_HEIGHT * (2 if key else 1)
        self._image = Image.new("RGB", (width, body_height + footer_height), _PAPER)
        self._draw = ImageDraw.Draw(self._image)
        self._large = ImageFont.load_default(16)
        self._small = ImageFont.load_default(12)

        settings = result.plan.settings
        summary = f"bandwidths {settings.bandwidths}    domains {settings.domains}"
        self._draw.text((_GAP, body_height), summary, INK, self._small)
        left, top = _GAP, body_height + _TITLE_HEIGHT
        for name, colour in key:
            self._draw.rectangle((left, top, left + _SWATCH, top + _SWATCH), colour, INK)
            self._draw.text((left + _SWATCH + 4, top), name, INK, self._small)
            left += _SWATCH + int(self._draw.textlength(name, self._small)) + _GAP

    def add_panel(self, title: str, image: Image.Image, left: int, top: int) -> None:
        """Draw a title, and an image under it."""
        self._draw.text((left, top), title, INK, self._large)
        self._image.paste(image, (left, top + _TITLE_HEIGHT))

    def add_legend(self, shading: Shading, left: int, top: int, width: int) -> None:
        """Draw the key to a map."""
        colours = list(map(tuple, shading.colours.tolist()))
        _draw_legend(self._draw, colours, shading.names, (left, top, width), INK, self._small)

    def pixels(self) -> np.ndarray:
        return np.asarray(self._image)


def _draw_legend(
    draw: ImageDraw.ImageDraw,
    colours: Sequence[Any],
    names: Sequence[str],
    place: tuple[float, float, float],
    ink: Any,
    font: Any,
    zoom: float = 1,
) -> None:
    """Draw colours side by side, with as many names as fit. `place` is left, top and width."""
    left, top, width = place
    step = width / len(names)
    named_every = math.ceil(_NUMBER_WIDTH * zoom / step)
    for number, (colour, name) in enumerate(zip(colours, names, strict=True)):
        start = left + number * step
        draw.rectangle((start, top, start + max(step - 1, 0), top + _SWATCH * zoom), colour)
        if number % named_every == 0:
            indent = (step - draw.textlength(name, font)) / 2
            draw.text((max(start + indent, left), top + (_SWATCH + 3) * zoom), name, ink, font)


def _band_key(result: Segmentation, display: Display) -> BandKey:
    """Return the bands of a composite, or some spread among many; none for grey or colour."""
    names = result.metadata.band_names
    channels = result.plan.features[result.plan.axes :]
    is_colour = channels[0] != "c1" if channels else len(names) == 3
    if len(names) == 1 or is_colour:
        return []
    numbers = result.plan.settings.bands or range(1, len(names) + 1)
    colours = 255 * display.mix / display.mix.max(axis=1, keepdims=True).clip(1e-9)
    shown = np.linspace(0, len(names) - 1, min(len(names), _MAX_KEYED_BANDS)).round().astype(int)
    return [(names[k] or f"band {numbers[k]}", tuple(map(int, colours[k]))) for k in shown]


def _step_for(shape: Shape, side: int) -> int:
    """Return a step that downsamples to about twice this side, which is enough to smooth from."""
    return max(1, max(shape) // (2 * side))


def _downsampled(result: Segmentation, size: Size) -> tuple[slice, slice]:
    """Return the pixels from which to draw a panel of this size."""
    step = _step_for(result.labels.shape, max(size))
    return np.s_[::step, ::step]


def _resized(pixels: np.ndarray, used: np.ndarray, size: Size) -> Image.Image:
    """Return colours as a panel's image, grey where `used` is 0."""
    return Image.fromarray(with_mask(pixels, used)).resize(size, Image.Resampling.BOX)


def _map_panel(result: Segmentation, shading: Shading, size: Size) -> _Panel:
    window = _downsampled(result, size)
    colours = np.take(shading.colours[shading.steps], result.modemap.rows[window], axis=0)
    return _Panel(shading.title, _resized(colours, result.labels[window], size), shading)


def _outlined(part: Segmentation, window: tuple, backdrop: Image.Image) -> Image.Image:
    """Return a window's outlines over a panel: those of its labels, and of any cells."""
    canvas, labels = np.array(backdrop), part.labels[window]
    pen = choose_pen(canvas)
    if part.grown is not None:
        Pen(NUCLEUS_COLOUR).outline_resized(canvas, labels)
        labels = part.grown[window].astype(np.int32)
    return Image.fromarray(pen.outline_resized(canvas, labels))


def _count_title(result: Segmentation) -> str:
    return spell_count(result.count, vars(result.plan.settings))


# A flat image.


def _draw_flat(result: TiledSegmentation, shown: Segmentation) -> np.ndarray:
    """Draw the overview of a flat result, of which `shown` is all, or a downsampled copy."""
    display = preview_display(shown)
    panels = _top_panels(result, shown, display)
    panels_across = 2 if len(panels) == 4 else len(panels)
    panel_pitch = max(panels[0].image.width, _MIN_COLUMN) + _GAP
    panel_height = _TITLE_HEIGHT + panels[0].image.height + _GAP
    width = panels_across * panel_pitch

    # Each domain has a column of maps: its bandwidths, and perhaps its confidence.
    domains = domain_maps(shown)
    maps_across = min(max(len(domains), panels_across), _MAPS_PER_ROW)
    map_pitch = width // maps_across
    map_size = _fit(shown.labels.shape, map_pitch - _GAP, _PANEL_SIDE)
    map_height = _TITLE_HEIGHT + map_size[1] + _LEGEND_HEIGHT + _GAP // 2
    domain_height = map_height * max(map(len, domains), default=0)
    maps_top = _GAP + len(panels) // panels_across * panel_height
    body_height = maps_top + math.ceil(len(domains) / maps_across) * domain_height

    page = _Page(width + _GAP, body_height, shown, display)
    for place, panel in enumerate(panels):
        row, column = divmod(place, panels_across)
        left, top = _GAP + column * panel_pitch, _GAP + row * panel_height
        page.add_panel(panel.title, panel.image, left, top)
    for place, shadings in enumerate(domains):
        row, column = divmod(place, maps_across)
        left, top = _GAP + column * map_pitch, maps_top + row * domain_height
        for shading in shadings:
            page.add_panel(shading.title, _map_panel(shown, shading, map_size).image, left, top)
            page.add_legend(shading, left, top + _TITLE_HEIGHT + map_size[1] + 4, map_pitch - _GAP)
            top += map_height
    return page.pixels()


def _top_panels(result: TiledSegmentation, shown: Segmentation, display: Display) -> list[_Panel]:
    """Return the input, the outlines of regions, the segmented image and the labels."""
    size = _fit(shown.labels.shape, _PANEL_SIDE, _PANEL_SIDE)
    window = _downsampled(shown, size)
    used = shown.modemap.rows[window]

    # Labels that would be too small to see are shown in a detail.
    detail, detail_window, note = shown, window, ""
    (place,) = overview_windows(result)
    zoom = max(size) / max(result.whole.shape)
    if zoom < 0.5 and zoom * shown.typical_side < _LEGIBLE_SIDE:
        busiest = result.grid.window(result.busiest_tile)
        place = busiest.centred(size[::-1], result.grid.shape)
        detail = result.window(place)
        detail_window, note = np.s_[:, :], ": a detail at full size"
    detail_used, detail_labels = detail.modemap.rows[detail_window], detail.labels[detail_window]

    panels = []
    if shown.image and result.image:
        backdrop = _resized(input_colours(shown.image, window, display), used, size)
        panels.append(_Panel("Input", backdrop))
        if shown.region_sums is not None:
            if note or shown.grown is not None:
                image, shown_as = outline_backdrop(result.image, result.plan.settings)
                colours = input_colours(image.part(place), detail_window, shown_as)
                backdrop = _resized(colours, detail_used, size)
            panels.append(_Panel(f"Outlines{note}", _outlined(detail, detail_window, backdrop)))
    segmented = _resized(segmented_colours(shown, window, display), used, size)
    labels = _resized(label_colours(detail_labels), detail_used, size)
    return [*panels, _Panel("Segmented", segmented), _Panel(_count_title(shown) + note, labels)]


def _fit(shape: Shape, width: int, height: int) -> Size:
    """Return the size at which an image of this shape fills a box."""
    zoom = min(width / shape[1], height / shape[0])
    if 0.9 < zoom < 1.1 and shape[1] <= width + _GAP // 2:  # too near to be worth resampling
        zoom = 1
    return max(1, round(shape[1] * zoom)), max(1, round(shape[0] * zoom))


# A stack.


def _choose_sections(shape: Shape, along: str) -> list[_Section]:
    """Return a volume's middle section across each axis, or frames spread over a time-lapse."""
    cuts = [(axis, side // 2) for axis, side in enumerate(shape)]
    if along == "t":
        cuts = [(0, round(t)) for t in np.linspace(0, shape[0] - 1, min(_MAX_FRAMES, shape[0]))]
    axis_names = along, "y", "x"
    sections = []
    for axis, at in cuts:
        index = [slice(None, None, _step_for((side,), _SECTION_SIDE)) for side in shape]
        index[axis] = slice(at, at + 1)
        sections.append(_Section(f"{axis_names[axis]} = {at}", axis, Window.of(shape, index)))
    return sections


def _draw_stack(result: TiledSegmentation, parts: Sequence[Segmentation]) -> np.ndarray:
    """Draw a row for each section, from the result in its window."""
    first, settings = parts[0], result.plan.settings
    sections = _choose_sections(result.grid.shape, settings.along)
    display = preview_display(first)
    band = outline_backdrop(result.image, settings) if result.image and settings.cells else None
    lengths = np.array(first.whole.shape, float)
    lengths[0] *= slice_depth(first.metadata.pixel_size)
    longest = lengths[1:].max() if first.plan.settings.along == "t" else lengths.max()
    rows = []
    for section, part in zip(sections, parts, strict=True):
        sides = np.delete(lengths, section.axis) * (_SECTION_SIDE / longest)
        height, width = sides.round().clip(1).astype(int)
        cells = band and input_colours(band[0], section.window, band[1]).squeeze(section.axis)
        rows.append(_section_panels(flattened(part, section.axis), display, (width, height), cells))

    pitch = _SECTION_SIDE + _GAP
    row_heights = [_TITLE_HEIGHT + row[0].image.height + _GAP for row in rows]
    body_height = _GAP + sum(row_heights) + _LEGEND_HEIGHT
    page = _Page(_GAP + len(rows[0]) * pitch, body_height, first, display)
    top = _GAP
    for section, row, row_height in zip(sections, rows, row_heights, strict=True):
        for column, panel in enumerate(row):
            title = panel.title if row is rows[0] else ""
            if column == 0:
                title = f"{section.title}    {title}"
            page.add_panel(title, panel.image, _GAP + column * pitch, top)
        top += row_height
    for column, panel in enumerate(rows[-1]):
        if panel.shading:
            page.add_legend(panel.shading, _GAP + column * pitch, top - _GAP // 2, _SECTION_SIDE)
    return page.pixels()


def _section_panels(
    section: Segmentation, display: Display, size: Size, cells: np.ndarray | None
) -> list[_Panel]:
    """Return the panels of one section: those of a flat image, and then its maps.

    With `--cells`, the outlines are drawn over the colours of that band, `cells`.
    """
    everything, used = np.s_[:, :], section.modemap.rows
    panels = []
    if section.image:
        backdrop = _resized(input_colours(section.image, everything, display), used, size)
        panels.append(_Panel("Input", backdrop))
        if section.region_sums is not None:
            backdrop = backdrop if cells is None else _resized(cells, used, size)
            panels.append(_Panel("Outlines", _outlined(section, everything, backdrop)))
    segmented = _resized(segmented_colours(section, everything, display), used, size)
    labels = _resized(label_colours(section.whole_labels()), used, size)
    panels += [_Panel("Segmented", segmented), _Panel(_count_title(section), labels)]
    shadings = [shading for domain in domain_maps(section) for shading in domain]
    return panels + [_map_panel(section, shading, size) for shading in shadings]


# Selection.


class _MapLayout(NamedTuple):
    """How the bandwidth maps lie side by side. Lengths are in pixels."""

    step: int  # that downsamples them
    across: int  # how many are in a row
    zoom: float  # of the lettering
    gap: int
    head: Size  # of a map's title and key
    pitch: Size  # from one map to the next
    shape: Shape  # of it all


def lay_out_maps(shape: Shape, count: int, step: int = 1) -> _MapLayout:
    """Lay so many maps out at full size, or as large as viewers open."""
    height, width = (math.ceil(side / step) for side in shape)
    # Lettering grows with the maps, so that it can be read when they are all on one screen.
    zoom = max(min(width, 2 * height) / _WIDTH_PER_ZOOM, 1)
    gap = round(zoom * _GAP)
    head = max(width, _MIN_COLUMN), round(zoom * (_TITLE_HEIGHT + _LEGEND_HEIGHT))
    pitch = head[0] + gap, head[1] + height + gap
    across = min(count, _MAPS_PER_ROW, max((LONGEST_PNG - gap) // pitch[0], 1))
    whole = gap + math.ceil(count / across) * pitch[1], gap + across * pitch[0]
    if math.prod(whole) > _LARGEST_MAPS:
        return lay_out_maps(shape, count, step + 1)
    return _MapLayout(step, across, zoom, gap, head, pitch, whole)


def draw_bandwidth_maps(result: Segmentation) -> IndexedImage:
    """Return NAME.bandwidths.png: each map under its key."""
    shadings = [shadings[0] for shadings in domain_maps(result)]
    step, across, zoom, gap, head_size, pitch, shape = lay_out_maps(
        result.labels.shape, len(shadings)
    )
    large, small = (ImageFont.load_default(round(size * zoom)) for size in (16, 12))
    rows = result.modemap.rows[::step, ::step]
    is_unlabelled = np.isnan(result.modemap.bandwidths[:, 0])
    greys = sample_ramp((_PAPER, INK), _INK_INDEX + 1)
    ramp = sample_ramp(BANDWIDTH_RAMP, 256 - _RAMP_START)
    image = IndexedImage(shape, np.vstack([greys, MASKED, ramp]))

    maps = []
    for place, shading in enumerate(shadings):
        indices = np.linspace(_RAMP_START, 255, len(shading.names)).round().astype(np.uint8)
        head = Image.new("L", head_size)
        draw = ImageDraw.Draw(head)
        draw.text((0, 0), shading.title, _INK_INDEX, large)
        key = 0, zoom * _TITLE_HEIGHT, head.width
        _draw_legend(draw, indices.tolist(), shading.names, key, _INK_INDEX, small, zoom)

        index_of_row = np.where(is_unlabelled, np.uint8(_MASKED_INDEX), indices[shading.steps])
        area = image.indices[gap + place // across * pitch[1] :, gap + place % across * pitch[0] :]
        area[: head.height, : head.width] = np.asarray(head)
        maps.append((area[head.height :][: len(rows), : rows.shape[1]], index_of_row))

    # A large image has long runs of one mode. To repeat a value is far quicker than to look it up.
    for block in row_blocks(rows):
        run_rows, lengths = find_runs(rows[block])
        for area, index_of_row in maps:
            area[block] = index_of_row[run_rows].repeat(lengths).reshape(-1, rows.shape[1])
    return image


def draw_partitions(result: Segmentation) -> np.ndarray:
    """Return NAME.partitions.png: a row for each selected domain, through some of its scales."""
    trace = result.trace
    assert trace is not None
    *slices, height, width = result.labels.shape
    size = _fit((height, width), _PANEL_SIDE, _PANEL_SIDE)
    step = _step_for((height, width), max(size))
    window = *(depth // 2 for depth in slices), *np.s_[::step, ::step]
    display = preview_display(result)

    rows: list[list[_Panel]] = []
    for name, domain in result.plan.selected_domains().items():
        rows.append([])
        for scale in _scales_shown(len(domain.scales)):
            trial = result.trial(name, scale, window)
            colours = segmented_colours(trial, np.s_[:, :], display)
            image = _resized(with_faint_borders(colours, trial.labels), trial.labels, size)
            bandwidths = dict.fromkeys(map(spell_bandwidth, domain.scales[scale - 1]))
            count = spell_count(int(trace.labels(name, scale).max()), {})
            title = f"{domain_title(result, domain)} at {'/'.join(bandwidths)}: {count}"
            rows[-1].append(_Panel(title, image))

    across, down = max(size[0], _MIN_COLUMN) + _GAP, _TITLE_HEIGHT + size[1] + _GAP
    page = _Page(_GAP + max(map(len, rows)) * across, _GAP + len(rows) * down, result, display)
    for row, panels in enumerate(rows):
        for column, panel in enumerate(panels):
            page.add_panel(panel.title, panel.image, _GAP + column * across, _GAP + row * down)
    return page.pixels()


def _scales_shown(count: int) -> list[int]:
    """Return all of a few scales, from 1, or else some of those that can be chosen."""
    if count <= _SCALES_SHOWN + 1:
        return list(range(1, count + 1))
    return np.linspace(2, count - 1, _SCALES_SHOWN).round().astype(int).tolist()

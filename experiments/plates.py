"""Lay images out as a titled figure, in true colour."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

Panel = tuple[str, np.ndarray]


class Medium(NamedTuple):
    width: float  # inches
    dots_per_inch: int
    font_size: float  # points


PRINT = Medium(7, 300, 8)
SCREEN = Medium(11, 100, 10)


def plate(path: Path, title: str, rows: Sequence[Sequence[Panel]], medium: Medium = SCREEN) -> None:
    columns = max(map(len, rows))
    height, width = rows[0][0][1].shape[:2]
    lines = 1 + max(caption.count("\n") for row in rows for caption, _ in row)
    line = medium.font_size / 54  # inches
    row_height = (medium.width / columns - 0.08) * min(height / width, 1.3) + (lines + 0.7) * line
    figure = Figure((medium.width, len(rows) * row_height + 2.4 * line), layout="constrained")
    grid = figure.subplots(len(rows), columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    for row_of_axes, row in zip(grid, rows, strict=True):
        for axes, panel in zip(row_of_axes, row, strict=False):
            show(axes, *panel, medium)
    save(figure, path, title, medium)


def show(axes: Axes, caption: str, pixels: np.ndarray, medium: Medium) -> None:
    """Draw an image under its caption."""
    axes.imshow(pixels)
    axes.set_title(caption, fontsize=medium.font_size, pad=3, parse_math=False)  # a name stays text
    axes.set_axis_off()


def save(figure: Figure, path: Path, title: str, medium: Medium) -> None:
    figure.suptitle(title, fontsize=medium.font_size + 2, parse_math=False)
    figure.set_dpi(medium.dots_per_inch)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    path.parent.mkdir(parents=True, exist_ok=True)
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.save(path, optimize=True, dpi=(medium.dots_per_inch,) * 2)
    print("wrote", path, flush=True)

"""Lay images out as a titled figure, and keep its file small."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

Panel = tuple[str, np.ndarray]

_WIDTH = 11.0  # inches, at 100 pixels each
_CAPTION = 0.38  # inches of height for each row's captions
_TITLE = 0.5  # inches


def plate(path: Path, title: str, rows: Sequence[Sequence[Panel]]) -> None:
    columns = max(map(len, rows))
    height, width = rows[0][0][1].shape[:2]
    row_height = _WIDTH / columns * min(height / width, 1.3) + _CAPTION
    figure = Figure((_WIDTH, len(rows) * row_height + _TITLE), layout="constrained")
    grid = figure.subplots(len(rows), columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    for line, row in zip(grid, rows, strict=True):
        for axes, (caption, pixels) in zip(line, row, strict=False):
            axes.imshow(pixels)
            axes.set_title(caption, fontsize=10, parse_math=False)  # a file name stays text
    save(figure, path, title)


def save(figure: Figure, path: Path, title: str) -> None:
    figure.suptitle(title, fontsize=13, parse_math=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    path.parent.mkdir(parents=True, exist_ok=True)
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, 2, dither=Image.Dither.NONE).save(
        path, optimize=True
    )
    print("wrote", path, flush=True)

"""Redraw the report's eleven figures in docs/figures. With BSDS500, also judge its claims."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

import msseg
from experiments.claims import ORDER_BANDWIDTHS, RUNS, judge_claims
from experiments.drawn_scenes import scale_chart
from experiments.images import ROOT, SAMPLES, read_folder
from experiments.peers import high_accuracy
from experiments.plates import PRINT, Panel, plate, save, show
from msseg.results.drawing import INK, Pen

FIGURES = ROOT / "docs" / "figures"
# Stand-ins for the report's outdoor scene, hand, bull and baboon.
STAND_INS = ["rocket.png", "coffee.png", "astronaut.png", "chelsea.png"]
SCALES = np.linspace(10, 30, 9)
SCALES_SHOWN = (2, 4, 6, 8)
FONT_SIZE = PRINT.font_size


def counted(caption: str, result: msseg.Result) -> Panel:
    return f"{caption}: {result.labels.max()} clusters", result.image


def draw_scheme(result: msseg.Result) -> None:
    """Draw figure 1, which follows one pixel through the selection in x."""
    figure = Figure((PRINT.width, 4.1))
    curves, chosen = result.divergences["x"], result.bandwidths[..., 0]
    y, x = _typical_pixel(chosen)
    places = np.linspace(0.14, 0.94, len(SCALES))
    spacing = places[1] - places[0]

    def heading(top: float, text: str) -> None:
        figure.text(0.01, top, text, fontsize=FONT_SIZE, weight="bold")

    heading(
        0.895,
        "1. Partition at each scale of one domain, here x. One pixel's cluster is in colour.",
    )
    for scale, place in enumerate(places, 1):
        labels, image = result.partitions["x", scale]
        faded = 170 + image.mean(axis=-1, keepdims=True) / 3
        pixels = np.where((labels == labels[y, x])[..., None], image, faded).astype(np.uint8)
        axes = figure.add_axes((place - 0.047, 0.7, 0.094, 0.125), anchor="N")
        show(axes, f"b = {scale}", pixels, PRINT)
        axes.plot(x, y, "k+", markersize=5, markeredgewidth=0.8)

    heading(
        0.645,
        "2. Compare its clusters at scales b − 1, b and b + 1, and keep the least divergence.",
    )
    axes = figure.add_axes((places[0] - spacing / 2, 0.44, 9 * spacing, 0.18))
    least = curves[y, x].argmin()
    axes.plot(SCALES[1:-1], curves[y, x], "o-", markersize=3, linewidth=1)
    axes.plot(SCALES[1 + least], curves[y, x, least], "ro", fillstyle="none", markersize=9)
    axes.set_yscale("symlog", linthresh=1e-6, linscale=0.5)  # which shows 0 too
    axes.set(yticks=[1e-6, 1e-4, 1e-2, 1], ylim=(-1e-6, 10))
    axes.set(xticks=SCALES, xlim=(8.75, 31.25))
    axes.set_xlabel("bandwidth of x, in pixels", fontsize=FONT_SIZE, labelpad=1)
    axes.set_ylabel("JS", fontsize=FONT_SIZE, labelpad=1)
    axes.tick_params(labelsize=FONT_SIZE - 1)

    heading(0.17, "3. Do so for every pixel,\nthen go on to the next domain.")
    axes = figure.add_axes((0.36, 0.02, 0.36, 0.31))
    steps = BoundaryNorm((SCALES[1:] + SCALES[:-1]) / 2, 256)
    key = figure.colorbar(axes.imshow(chosen, norm=steps, interpolation="nearest"), aspect=10)
    key.set_ticks(SCALES[1:-1], labels=[f"{h:g}" for h in SCALES[1:-1]], fontsize=FONT_SIZE - 1)
    key.minorticks_off()
    key.set_label("bandwidth of x", fontsize=FONT_SIZE)
    axes.plot(x, y, "r+", markersize=7)
    axes.set_axis_off()
    save(
        figure,
        FIGURES / "figure-01.png",
        "Figure 1. One iteration of the bandwidth selection",
        PRINT,
    )


def _typical_pixel(chosen: np.ndarray) -> tuple[int, int]:
    """Return the middlemost pixel of those that chose the scale nearest to the middle one."""
    gaps = abs(chosen - np.median(SCALES))
    places = np.argwhere(gaps == gaps.min())
    return tuple(places[np.linalg.norm(places - np.median(places, axis=0), axis=1).argmin()])


def draw(number: int, title: str, *rows: list[Panel]) -> None:
    plate(FIGURES / f"figure-{number:02}.png", f"Figure {number}. {title}", rows, PRINT)


def draw_scales(image: np.ndarray) -> None:
    """Draw figures 3 and 4."""

    def row(result: msseg.Result, domain: str) -> list[Panel]:
        panels = []
        for scale in SCALES_SHOWN:
            labels, pixels = result.partitions[domain, scale]
            caption = f"{domain} at {SCALES[scale - 1]:g} (b = {scale}): {labels.max()} clusters"
            panels.append(
                (caption.replace("xyrgb", "all"), Pen(np.array(INK)).outline(pixels, labels))
            )
        return panels

    joint = high_accuracy(image, keep_partitions=True, **RUNS["joint"])
    draw(3, "Joint selection: partitions through the scales", row(joint, "xyrgb"))
    iterative = high_accuracy(image, keep_partitions=True)
    rows = [row(iterative, domain) for domain in "xyrgb"]
    draw(4, "Iterative selection: partitions through domains and scales", *rows)


def draw_comparisons(images: list[Panel]) -> None:
    """Draw figures 2 and 5 to 11, of four images."""
    for given, selection, estimator in zip(images, (2, 5, 6), (7, 8, 9), strict=False):
        joint, iterative, sample_point = (
            high_accuracy(given[1], **RUNS[run]) for run in ("joint", "iterative", "sample-point")
        )
        panels = [given, counted("joint", joint), counted("iterative", iterative)]
        draw(selection, "Joint against iterative selection", panels)
        panels = [given, counted("sample-point", sample_point), counted("balloon", iterative)]
        draw(estimator, "The last partition by either estimator, with the same bandwidths", panels)
    for given, number in ((images[0], 10), (images[3], 11)):
        forward, backward = (
            high_accuracy(given[1], **RUNS[run]) for run in ("forward", "backward")
        )
        panels = [given, counted("x, y, r, g, b", forward), counted("b, g, r, y, x", backward)]
        draw(number, f"The order of the domains, with bandwidths {ORDER_BANDWIDTHS}", panels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="images in place of the samples")
    parser.add_argument("--bsds", type=Path, help="BSDS500's data folder")
    parser.add_argument("--record", action="store_true", help="rewrite docs/report.md's tables")
    options = parser.parse_args()
    if options.bsds:
        judge_claims(options.bsds, "report.md" if options.record else None)
    if options.folder:
        images = (list(read_folder(options.folder, 4).items()) * 4)[:4]
    else:
        samples = read_folder(SAMPLES)
        images = [(name, samples[name]) for name in STAND_INS]
    draw_scheme(high_accuracy(images[1][1], keep_partitions=True))
    draw_scales(images[0][1] if options.folder else scale_chart())
    draw_comparisons(images)


if __name__ == "__main__":
    main()

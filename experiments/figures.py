"""Redraw the report's eleven figures in docs/figures, and measure its claims."""

import argparse
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import msseg
from experiments import peers
from experiments.images import ROOT, SAMPLES, agreement, nudged, read_folder
from experiments.plates import Panel, plate, save
from experiments.tables import publish
from experiments.timing import timed

FIGURES = ROOT / "docs" / "figures"
# Stand-ins for the report's outdoor scene, hand, bull and baboon.
STAND_INS = ["rocket.png", "coffee.png", "astronaut.png", "chelsea.png"]
SCALES_SHOWN = (2, 4, 6, 8)
ORDER_BANDWIDTHS = "3:20:9"  # for the figure on the order of the domains
REVERSED = "b,g,r,y,x"

faithful = functools.partial(peers.default_job, accuracy="high")


class Study(NamedTuple):
    """Every run that the report makes on one image."""

    name: str
    image: np.ndarray
    joint: msseg.Result
    iterative: msseg.Result
    sample_point: msseg.Result
    slowdown: float  # iterative time over joint time
    chance: float  # agreement of `iterative` with itself, once the input is moved by ±1 level


class Orders(NamedTuple):
    """The report's runs with the domains in two orders, which it makes on two images."""

    forward: msseg.Result
    backward: msseg.Result
    chance: float  # agreement of `forward` with itself, once the input is moved by ±1 level


def study(name: str, image: np.ndarray) -> Study:
    joint_seconds, joint = timed(faithful, image, domains="xyrgb")
    seconds, iterative = timed(faithful, image)
    return Study(
        name,
        image,
        joint,
        iterative,
        faithful(image, final_estimator="sample-point"),
        seconds / joint_seconds,
        agreement(iterative.labels, faithful(nudged(image)).labels),
    )


def both_orders(image: np.ndarray) -> Orders:
    run = functools.partial(faithful, bandwidths=ORDER_BANDWIDTHS)
    forward = run(image)
    chance = agreement(forward.labels, run(nudged(image)).labels)
    return Orders(forward, run(image, domains=REVERSED), chance)


def counted(caption: str, result: msseg.Result) -> Panel:
    return f"{caption}: {result.labels.max()} clusters", result.image


def draw_scheme(result: msseg.Result) -> None:
    figure = Figure((11, 5.2))
    page = figure.add_axes((0, 0, 1, 1))
    page.set_axis_off()
    box, arrow = {"boxstyle": "round,pad=0.5", "fc": "#e8eef7", "ec": "#456"}, {"arrowstyle": "<-"}
    for scale, x in zip(range(1, 10), np.linspace(0.065, 0.935, 9), strict=True):
        trial = result.partitions["x", scale]
        axes = figure.add_axes((x - 0.05, 0.61, 0.1, 0.17))
        axes.imshow(trial.image)
        axes.set_axis_off()
        axes.set_title(f"b = {scale}\n{trial.labels.max()} clusters", fontsize=9)
        if 1 < scale < 9:
            page.text(x, 0.47, f"JS({scale})", ha="center", va="center", bbox=box)
            for neighbour in (-1, 0, 1):
                page.annotate(
                    "",
                    (x + neighbour * 0.095, 0.61),
                    (x + neighbour * 0.015, 0.51),
                    arrowprops=arrow,
                )
            page.annotate("", (x, 0.43), (0.5 + (x - 0.5) / 4, 0.3), arrowprops=arrow)
    page.text(
        0.5,
        0.9,
        "Partition at each scale of one domain (here x), with the others held",
        ha="center",
    )
    page.text(0.012, 0.47, "Compare a\npixel's clusters\nat three scales", va="center", fontsize=9)
    page.text(
        0.3,
        0.16,
        "Each pixel keeps the scale with the\nsmallest divergence; then the next domain",
        ha="right",
        va="center",
    )
    axes = figure.add_axes((0.33, 0.03, 0.34, 0.26))
    figure.colorbar(axes.imshow(result.bandwidths[..., 0]), label="bandwidth of x")
    axes.set_axis_off()
    save(figure, FIGURES / "figure-01.png", "Figure 1. One iteration of the bandwidth selection")


def draw_figures(studies: list[Study], orders: dict[str, Orders]) -> None:
    def draw(number: int, title: str, *rows: list[Panel]) -> None:
        plate(FIGURES / f"figure-{number:02}.png", f"Figure {number}. {title}", rows)

    def scales(result: msseg.Result, domain: str) -> list[Panel]:
        return [counted(f"{domain}, b = {b}", result.partitions[domain, b]) for b in SCALES_SHOWN]

    first, second, third, fourth = (studies[n % len(studies)] for n in range(4))
    iterative = faithful(first.image, keep_partitions=True)
    joint = faithful(first.image, domains="xyrgb", keep_partitions=True)
    draw_scheme(iterative)
    draw(3, "Joint selection: partitions through the scales", scales(joint, "xyrgb"))
    draw(
        4,
        "Iterative selection: partitions through domains and scales",
        *(scales(iterative, d) for d in "xyrgb"),
    )
    for one, selection, estimator in [(first, 2, 7), (second, 5, 8), (third, 6, 9)]:
        given = (one.name, one.image)
        panels = [given, counted("joint", one.joint), counted("iterative", one.iterative)]
        draw(selection, "Joint against iterative selection", panels)
        panels = [
            given,
            counted("sample-point", one.sample_point),
            counted("balloon", one.iterative),
        ]
        draw(estimator, "The last partition by either estimator, with the same bandwidths", panels)
    for one, number in [(first, 10), (fourth, 11)]:
        panels = [
            (one.name, one.image),
            counted("x, y, r, g, b", orders[one.name].forward),
            counted("b, g, r, y, x", orders[one.name].backward),
        ]
        draw(number, f"The order of the domains, with bandwidths {ORDER_BANDWIDTHS}", panels)


def measures(one: Study, orders: Orders | None) -> dict[str, float]:
    def error(result: msseg.Result) -> float:
        return np.sqrt(np.mean((result.image - one.image.astype(float)) ** 2))

    return {
        "Clusters, joint": one.joint.clusters,
        "Clusters, iterative": one.iterative.clusters,
        "Clusters, sample-point last": one.sample_point.clusters,
        "Colour error, joint": error(one.joint),
        "Colour error, iterative": error(one.iterative),
        "Colour error, sample-point last": error(one.sample_point),
        "Time, iterative over joint": one.slowdown,
        "Agreement, balloon with sample-point": agreement(
            one.iterative.labels, one.sample_point.labels
        ),
        "… balloon with itself, input moved by ±1": one.chance,
        "Agreement, the two orders": (
            agreement(orders.forward.labels, orders.backward.labels) if orders else np.nan
        ),
        "… one order with itself, input moved by ±1": orders.chance if orders else np.nan,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--record", action="store_true", help="rewrite the table in docs/report.md")
    options = parser.parse_args()
    images = read_folder(options.folder, len(STAND_INS)) if options.folder else read_folder(SAMPLES)
    if options.folder is None:
        images = {name: images[name] for name in STAND_INS}
    peers.default_job(next(iter(images.values())))  # so that compiling is not timed
    studies = [study(*named) for named in images.items()]
    shown = {studies[n % len(studies)].name for n in (0, 3)}
    orders = {name: both_orders(images[name]) for name in shown}
    draw_figures(studies, orders)

    columns = [measures(one, orders.get(one.name)) for one in studies]
    names = [Path(one.name).stem.replace("|", "\\|") for one in studies]
    values = {key: [column[key] for column in columns] for key in columns[0]}
    rows = [
        [key, *(f"{v:.3g}".replace("nan", "") for v in [*row, np.nanmean(row)])]
        for key, row in values.items()
    ]
    publish("claims", ["Measure", *names, "Mean"], rows, "report.md" if options.record else None)


if __name__ == "__main__":
    main()

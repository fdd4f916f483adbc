"""Measure how near each accuracy comes to the literal algorithm."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import msseg
from experiments.peers import default_job
from experiments.pictures import SAMPLES, agreement, nudged, read_folder, resized
from experiments.tables import publish
from experiments.timing import timed

TINY = {"bandwidths": "xy=3:9:5 rgb=10:30:5"}
TINY_PICTURES = 5
PIXELS_CHECKED = 50  # of each picture
REACH = 5  # bandwidths; weights beyond are under 4e-6


def literal_mode(points: np.ndarray, at: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Climb over the pixels themselves, one plain step at a time; `points` is (H, W, 5)."""
    at, anchor = at / widths, np.inf
    for _ in range(3000):
        if np.abs(at - anchor).max() > 0.5:  # gather the pixels in reach anew
            offsets = points / widths - at
            near = (offsets[(offsets**2).sum(axis=2) < (REACH + 1) ** 2] + at).T.copy()
            anchor, heights = at, -(near**2).sum(axis=0) / 2
        weights = np.exp(at @ near + heights - at @ at / 2)
        step = near @ weights / weights.sum() - at
        at = at + step
        if step @ step < 1e-8:
            break
    return at * widths


def share_at_true_mode(image: np.ndarray, result: msseg.Result) -> float:
    points = np.dstack([*np.indices(image.shape[:2])[::-1], image]).astype(float)

    def right(y: int, x: int) -> bool:
        widths = result.bandwidths[y, x].astype(float)
        gap = (literal_mode(points, points[y, x], widths) - result.modes[y, x]) / widths
        return gap @ gap <= 1

    places = np.random.default_rng(0).integers(image.shape[:2], size=(PIXELS_CHECKED, 2))
    with ThreadPoolExecutor() as threads:
        return float(np.mean(list(threads.map(right, *places.T))))


def compared(results: list[msseg.Result], references: list[msseg.Result]) -> list[str]:
    pairs = list(zip(results, references, strict=True))
    index = np.mean([agreement(a.labels, b.labels) for a, b in pairs])
    return [
        f"{index:.3f}",
        f"{np.mean([(a.bandwidths == b.bandwidths).mean() for a, b in pairs]):.0%}",
    ]


def run_all(images: list[np.ndarray], **options: object) -> tuple[str, list[msseg.Result]]:
    seconds, results = timed(lambda: [default_job(image, **options) for image in images])
    return f"{seconds / len(images):.2f}", results


def against_exact(images: list[np.ndarray], page: str | None) -> None:
    tiny, rows = [resized(image, 54, 36) for image in images[:TINY_PICTURES]], []
    for kernel in ("gaussian", "epanechnikov"):
        default_job(tiny[0], kernel=kernel)
        runs = {
            a: run_all(tiny, accuracy=a, kernel=kernel, **TINY)
            for a in ("standard", "high", "exact")
        }
        rows += [
            [kernel, a, took, *compared(found, runs["exact"][1])]
            for a, (took, found) in runs.items()
        ]
    header = ["Kernel", "Accuracy", "Seconds", "Agreement with exact", "Bandwidths equal"]
    publish("tiny", header, rows, page)


def at_full_size(images: list[np.ndarray], page: str | None) -> None:
    runs = {accuracy: run_all(images, accuracy=accuracy) for accuracy in ("standard", "high")}
    rows = []
    for accuracy, (took, found) in runs.items():
        share = np.mean([share_at_true_mode(*pair) for pair in zip(images, found, strict=True)])
        rows.append([accuracy, took, f"{share:.1%}", *compared(found, runs["high"][1])])
    moved = run_all(list(map(nudged, images)), accuracy="high")[1]
    rows.append(["high, input moved by ±1 level", "", "", *compared(moved, runs["high"][1])])
    header = ["Accuracy", "Seconds", "At the true mode", "Agreement with high", "Bandwidths equal"]
    publish("full size", header, rows, page)


SECTIONS = {"tiny": against_exact, "full": at_full_size}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=SAMPLES)
    parser.add_argument("--record", action="store_true", help="rewrite docs/performance.md")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    options = parser.parse_args()
    images = list(read_folder(options.folder).values())
    page = "performance.md" if options.record else None
    for name in options.only:
        SECTIONS[name](images, page)


if __name__ == "__main__":
    main()

"""Time msseg beside its peers, and against itself on harder work. Run it on an idle machine."""

import argparse
import functools
import os
import shutil
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from PIL import Image

import msseg
from experiments import large, peers, stacks
from experiments.images import SAMPLES, agreement, read_folder, resized, scene_mosaic, with_noise
from experiments.tables import publish
from experiments.timing import interleaved, median_costs, python_cost, timed

Rows = Iterator[list[str]]

PEERS = {
    "OpenCV `pyrMeanShiftFiltering(20, 20)`: one pass, no labels": peers.opencv,
    "msseg `-b 10:30:9`: 46 partitions": peers.default_job,
    "The same with `--accuracy high`": peers.high_accuracy,
    "msseg `-b 20`: one partition": peers.one_partition,
    "msseg `--regions auto`": peers.regions,
    "scikit-image quickshift, defaults": peers.quickshift,
    "scikit-image Felzenszwalb": peers.felzenszwalb,
}
OPENCV_SCRIPT = """
import cv2, sys
cv2.imwrite(sys.argv[2], cv2.pyrMeanShiftFiltering(cv2.imread(sys.argv[1]), 20, 20))
"""


def against_peers(images: list[np.ndarray], scratch: Path) -> Rows:
    small = [resized(image, 160, 107) for image in images[:2]]
    reduced = {
        "At 160×107: OpenCV": peers.opencv,
        "At 160×107: msseg `-b 10:30:9`": peers.default_job,
        "At 160×107: scikit-learn MeanShift, bandwidth 20, bin seeding": peers.scikit_learn,
    }
    for calls, inputs in ((PEERS, images), (reduced, small)):
        seconds = interleaved(list(calls.values()), inputs)
        np.save(scratch / "image.npy", inputs[0])
        for (name, call), taken in zip(calls.items(), seconds, strict=True):
            peak = python_cost("-m", peers.__name__, call.__name__, scratch / "image.npy").mebibytes
            yield [name, f"{taken:.3f}", f"{taken / seconds[0]:.2f}", f"{peak:.0f}"]


def scenes(images: list[np.ndarray], scratch: Path) -> Rows:
    from skimage.segmentation import felzenszwalb

    warnings.filterwarnings("ignore", "Got image with third dimension")
    calls = {
        "scikit-image Felzenszwalb": lambda scene: felzenszwalb(scene, scale=5, min_size=50),
        "msseg `--mean-size 200`": lambda scene: msseg.segment(scene, mean_size=200, jobs=1),
    }
    seconds = interleaved(list(calls.values()), [scene_mosaic(1000, 1000)] * 5, time.process_time)
    for name, taken in zip(calls, seconds, strict=True):
        yield [name, f"{taken:.2f}", f"{taken / seconds[0]:.2f}"]


def harder_work(images: list[np.ndarray], scratch: Path) -> Rows:
    def row(work: str, against: str, seconds: float, base: float) -> list[str]:
        return [work, against, f"{seconds:.2f}", f"{seconds / base:.2f}"]

    job = peers.default_job
    alone = functools.partial(job, jobs=1)
    with ThreadPoolExecutor(2) as pair:
        calls = [alone, functools.partial(job, jobs=2), lambda one: [*pair.map(alone, [one, one])]]
        one, two, twice = interleaved(calls, images[:4])
    yield row("The default job on one thread", "two threads", one, two)
    yield row("Two such jobs in turn (the machine's ceiling)", "both at once", 2 * one, twice)

    tiles = [resized(images[n % len(images)], 481, 321) for n in range(10)]
    mosaic = np.vstack([np.hstack(tiles[:5]), np.hstack(tiles[5:])])
    noise = np.random.default_rng(0).integers(256, size=(321, 481, 3), dtype=np.uint8)
    calls = [lambda _: [job(tile) for tile in tiles], lambda _: job(mosaic), lambda _: job(noise)]
    apart, together, noisy = interleaved(calls, range(1))
    yield row("A mosaic of ten images at 10:30:9", "one of them", together, apart / 10)
    yield row("481×321 of uniform colour noise", "a photograph", noisy, apart / 10)

    others = {
        "`-b 3:20:9`": {"bandwidths": "3:20:9"},
        "`--estimator sample-point`": {"estimator": "sample-point"},
        "`--kernel epanechnikov`": {"kernel": "epanechnikov"},
    }
    calls = [functools.partial(job, **options) for options in [{}, *others.values()]]
    base, *seconds = interleaved(calls, images[:2])
    for name, taken in zip(others, seconds, strict=True):
        yield row(name, "the default job", taken, base)


def whole_commands(images: list[np.ndarray], scratch: Path) -> Rows:
    def segment(name: str, image: np.ndarray, *options: str) -> list[object]:
        Image.fromarray(image).save(scratch / name, quality=92)
        return [
            "-m",
            "msseg",
            "segment",
            scratch / name,
            "-q",
            "--force",
            "-o",
            scratch / "out",
            *options,
        ]

    tiles = [resized(images[n % len(images)], 481, 321) for n in range(80)]
    detailed = np.vstack([np.hstack(tiles[n : n + 9]) for n in range(0, 72, 8)])[:2828, :4242]
    mosaic = np.vstack([np.hstack(tiles[:5]), np.hstack(tiles[5:10])])
    grainy = with_noise(resized(images[0], 4242, 2828), 3)
    Image.fromarray(coffee := read_folder(SAMPLES)["coffee.png"]).save(scratch / "coffee.png")
    script = ["-c", OPENCV_SCRIPT, scratch / "coffee.png", scratch / "filtered.png"]
    commands = {
        "A script that reads `coffee.png`, runs OpenCV's pass and writes a PNG": (script, 0),
        "`coffee.png -b 10:30:9`": (segment("coffee.png", coffee, "-b", "10:30:9"), 0),
        "24×16 pixels": (segment("tiny.png", resized(images[0], 24, 16)), 0),
        "480×320 pixels": (segment("small.jpg", resized(images[0], 480, 320)), 0),
        "The ten-image mosaic, `-b 10:30:9`": (segment("mosaic.png", mosaic, "-b", "10:30:9"), 3),
        "12 megapixels: the 480×320 one enlarged, with grain": (segment("large.jpg", grainy), 3),
        "The same, `--regions auto`": (segment("large.jpg", grainy, "--regions", "auto"), 5),
        "12 megapixels: a mosaic, detailed to the pixel": (segment("detailed.jpg", detailed), 3),
        "The mosaic, `--regions auto`": (segment("detailed.jpg", detailed, "--regions", "auto"), 7),
        "Every twelfth pixel of `coffee.png`, `-b 10:30:9 --accuracy exact`": (
            segment("twelfth.png", coffee[::12, ::12], "-b", "10:30:9", "--accuracy", "exact"),
            0,
        ),
    }
    costs = median_costs([words for words, _ in commands.values()], rounds=3)
    for line, ((name, (_, base)), cost) in enumerate(zip(commands.items(), costs, strict=True), 1):
        ratio = f"{cost.seconds / costs[base].seconds:.2f} × line {base + 1}"
        yield [str(line), name, f"{cost.seconds:.2f}", ratio, f"{cost.mebibytes:.0f}"]

    os.environ["NUMBA_CACHE_DIR"] = str(scratch / "cold cache")
    cost = python_cost(*segment("coffee.png", coffee, "-b", "10:30:9"))
    del os.environ["NUMBA_CACHE_DIR"]
    yield [
        str(line + 1),
        "Line 2 on the first run, which compiles",
        f"{cost.seconds:.2f}",
        f"{cost.seconds / costs[0].seconds:.2f} × line 1",
        f"{cost.mebibytes:.0f}",
    ]


def long_batches(images: list[np.ndarray], scratch: Path) -> Rows:
    (folder := scratch / "many").mkdir()
    for count in (100, 1000):
        for n in range(count):
            image = np.roll(resized(images[n % len(images)], 96, 64), n, axis=1)
            Image.fromarray(image).save(folder / f"{n}.png")
        cost = python_cost(
            "-m", "msseg", "segment", folder, "-q", "--force", "-o", scratch / "batch"
        )
        yield [f"{count:,}", f"{cost.mebibytes:.0f}"]


def viewing(images: list[np.ndarray], scratch: Path) -> Rows:
    """The page of the thousand results that `long_batches` leaves."""
    from playwright.sync_api import sync_playwright

    if not (out := scratch / "batch").exists():
        list(long_batches(images, scratch))
    for name in ("`msseg view`, the first time", "`msseg view` again"):
        yield [name, f"{python_cost('-m', 'msseg', 'view', out, '--no-open').seconds:.1f}"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        started = time.perf_counter()
        page.goto((out / "index.html").as_uri())
        page.wait_for_function("document.images.length == 1000 && document.images[0].complete")
        yield ["Chromium opens the page", f"{time.perf_counter() - started:.1f}"]


def tables_of_points(images: list[np.ndarray], scratch: Path) -> Rows:
    from sklearn.cluster import MeanShift, estimate_bandwidth
    from sklearn.datasets import make_blobs

    points, truth = make_blobs(100_000, 7, centers=8, random_state=0)
    msseg.cluster(points[:100])
    width = estimate_bandwidth(points, quantile=0.05, n_samples=1000)
    ours, found = timed(msseg.cluster, points)
    yield [
        "`msseg.cluster`: 64 partitions",
        f"{ours:.2f}",
        "1",
        f"{agreement(found.labels, truth):.3f}",
    ]
    seeded, fitted = timed(MeanShift(bandwidth=width, bin_seeding=True, n_jobs=-1).fit, points)
    score = f"{agreement(fitted.labels_, truth):.3f}"
    yield ["MeanShift with bin seeding", f"{seeded:.2f}", f"{seeded / ours:.1f}", score]
    # Its default climbs from every point, each on its own, so a hundredth takes a hundredth.
    part = 100 * timed(MeanShift(bandwidth=width, seeds=points[::100], n_jobs=-1).fit, points)[0]
    yield [
        "MeanShift from every point (100 × a hundredth of them)",
        f"{part:.0f}",
        f"{part / ours:.0f}",
        "",
    ]


SECTIONS = {
    "peers": (against_peers, ["Method", "Seconds an image", "× OpenCV", "Peak MiB"]),
    "scenes": (scenes, ["Method", "CPU seconds", "× Felzenszwalb"]),
    "tiles": (large.large_scenes, large.HEADER),
    "volumes": (stacks.volumes, stacks.HEADER),
    "harder": (harder_work, ["Work", "Against", "Seconds", "Ratio"]),
    "commands": (whole_commands, ["Line", "Command or image", "Seconds", "Ratio", "Peak MiB"]),
    "batches": (long_batches, ["Images of 96×64", "Peak MiB of any process"]),
    "viewing": (viewing, ["With those 1,000 results", "Seconds"]),
    "points": (tables_of_points, ["Method", "Seconds", "× msseg", "Agreement with the truth"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=SAMPLES)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--record", action="store_true", help="rewrite docs/performance.md")
    options = parser.parse_args()
    images = list(read_folder(options.folder, count=10).values())
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only:
            measure, header = SECTIONS[name]
            page = "performance.md" if options.record else None
            publish(name, header, measure(images, Path(scratch)), page)


if __name__ == "__main__":
    main()

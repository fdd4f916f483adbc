"""Time, score and illustrate stacks, for docs/stacks.md and docs/performance.md."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

import msseg
from experiments.drawn_stacks import balls, fluorescent, wandering_cells
from experiments.images import ROOT, SAMPLES, agreement, scene_mosaic
from experiments.large import watch
from experiments.timing import interleaved

HEADER = ["Volume and method", "Seconds", "Ratio", "Outcome"]
_CALIBRATED = {"imagej": True, "resolution": (2, 2)}
_VOXEL = {"axes": "ZYX", "unit": "um", "spacing": 1.0}
_CANDIDATES = 2, 3, 4, 5, 6, 8, 10, 12
_COMPACTNESS = 0.01, 0.03, 0.1, 0.3


def explained(volume: np.ndarray, labels: np.ndarray) -> float:
    """Return the share of the variance that the labels' means hold."""
    flat = labels.ravel()
    means = np.bincount(flat, volume.ravel()) / np.bincount(flat).clip(1)
    return 1 - np.var(volume.ravel() - means[flat]) / np.var(volume)


def beside_slic(name: str, volume: np.ndarray, depth: float) -> Iterator[list[str]]:
    """SLIC gets its best compactness, and msseg as many segments as SLIC then gives."""
    from skimage.segmentation import slic

    def theirs(compactness: float) -> np.ndarray:
        count = volume.size // 500
        return slic(volume, count, compactness, spacing=(depth, 1, 1), channel_axis=None)

    tried = {each: theirs(each) for each in _COMPACTNESS}
    compactness = max(tried, key=lambda each: explained(volume, tried[each]))
    size = volume.size / tried[compactness].max()

    def ours(_: object) -> np.ndarray:
        voxel = f"1,1,{depth}um"
        return msseg.segment(volume, along="z", mean_size=size, pixel_size=voxel, jobs=1).labels

    seconds = interleaved([theirs, ours], [compactness] * 3, time.process_time)
    results = {"scikit-image SLIC": tried[compactness], "`--mean-size`": ours(None)}
    for (method, labels), taken in zip(results.items(), seconds, strict=True):
        outcome = f"{labels.max():,} segments explain {explained(volume, labels):.3f}"
        yield [f"{name}: {method}", f"{taken:.2f}", f"{taken / seconds[0]:.2f}", outcome]


def volumes(images: list[np.ndarray], scratch: Path) -> Iterator[list[str]]:
    yield from beside_slic("Nuclei", fluorescent(balls(0, (50, 144, 144), 2, 100)), 2)
    band = scene_mosaic(192, 192)[..., 0]
    drifting = np.array([band[z : z + 128, z // 2 : z // 2 + 128] for z in range(64)])
    yield from beside_slic("A drifting scene", drifting, 1)
    block, paths = fluorescent(balls(0, (100, 256, 256), 2, 600)), {}
    for side in (324, 1024):
        volume = np.pad(block, [(0, 0), (0, side - 256), (0, side - 256)], "symmetric")
        paths[side] = scratch / f"volume-{side}.tif"
        tifffile.imwrite(paths[side], volume.astype(np.uint16), metadata=_VOXEL, **_CALIBRATED)
    for options in ("--objects auto", "--mean-size 500"):
        words = ["--along", "z", "-j", 2, "--save", "table", *options.split()]
        _, *costs = (watch([[paths[side], *words]], scratch / "out") for side in (324, 324, 1024))
        for side, cost in zip(paths, costs, strict=True):
            name, ratio = f"{side:,} × {side:,} × 100, `{options}`", cost.seconds / costs[0].seconds
            memory = f"{cost.largest / 2**30:.2f} GiB in the largest process"
            yield [name, f"{cost.seconds:.0f}", f"{ratio:.2f}", memory]


def layers(thickest: int) -> tuple[np.ndarray, np.ndarray]:
    """Return thin layers beside thick ones, with their true labels."""
    z, _, x = np.indices((120, 12, 72))
    layer = np.where(x < 36, z // 5, z // thickest)
    levels = np.where(x < 36, 160 - 60 * (layer % 2), 220 - 180 * (layer % 2))
    grain = np.random.default_rng(0).normal(0, 6, z.shape)
    return (levels + grain).clip(0, 255).astype(np.uint8), layer + 100 * (x >= 36)


def illustrate() -> None:
    from experiments.plates import plate
    from msseg.results.drawing import label_colours

    def side_view(values: np.ndarray) -> np.ndarray:
        return values[:, 6].swapaxes(0, 1)

    rows = []
    for name, thickest in (("thin and thick layers", 60), ("thin layers and a column", 120)):
        volume, truth = layers(thickest)
        runs = {
            spec: msseg.segment(volume, along="z", bandwidths={"xy": 20, "c": 12, "z": spec})
            for spec in (*_CANDIDATES, _CANDIDATES)
        }
        scores = {spec: agreement(result.labels, truth) for spec, result in runs.items()}
        best = max(_CANDIDATES, key=scores.__getitem__)
        titles = {3: "fixed at 3", best: f"fixed at {best}, the best", _CANDIDATES: "selected"}
        rows.append([(name, side_view(volume)[..., None].repeat(3, axis=2))])
        for spec, title in titles.items():
            shown = label_colours(side_view(runs[spec].labels))
            rows[-1].append((f"{title}\nagreement {scores[spec]:.2f}", shown))
    plate(ROOT / "docs/images/along.png", "Bandwidths in z, which runs from left to right", rows)

    write_samples()


def write_samples() -> None:
    sample, drawn = SAMPLES / "stack/drawn-nuclei.tif", fluorescent(balls(4, (24, 96, 96), 2, 22))
    tifffile.imwrite(sample, drawn, metadata=_VOXEL, compression="zlib", **_CALIBRATED)
    (sample := SAMPLES / "time-lapse/drawn-cells.tif").parent.mkdir(exist_ok=True)
    drawn, notes = (
        fluorescent(wandering_cells(0, 12, 128)[0]),
        {"axes": "TYX", "unit": "um", "finterval": 600},
    )
    tifffile.imwrite(sample, drawn, metadata=notes, compression="zlib", **_CALIBRATED)

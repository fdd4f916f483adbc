"""Time the command on scenes that it does in tiles, and watch its memory and disk."""

import contextlib
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import tifffile

from experiments.images import scene_mosaic

HEADER = ["Line", "Scene and options", "Seconds", "Ratio", "GiB: largest process, all, disk"]
_SMALL = 3472  # pixels a side, for a tenth of the area
_LARGE = 10_980  # pixels a side of a Sentinel-2 tile
_GLANCE = 0.1  # seconds between looks at the memory


class Cost(NamedTuple):
    seconds: float
    largest: int  # resident bytes
    together: int
    disk: int


def watch(commands: Sequence[Sequence[object]], out: Path) -> Cost:
    """Run these `msseg segment` commands at once."""
    out.mkdir()
    before, started, peaks = shutil.disk_usage(out).used, time.perf_counter(), np.zeros(3, int)
    segment = sys.executable, "-m", "msseg", "segment", "-q", "-o"
    runs = [
        psutil.Popen([*map(str, [*segment, out / str(n), *words])], stdout=subprocess.DEVNULL)
        for n, words in enumerate(commands)
    ]
    while running := [run for run in runs if run.poll() is None]:
        with contextlib.suppress(psutil.Error):
            family = [each for run in running for each in (run, *run.children(recursive=True))]
            sizes = [each.memory_info().rss for each in family]
            peaks = np.maximum(
                peaks, [max(sizes), sum(sizes), shutil.disk_usage(out).used - before]
            )
        time.sleep(_GLANCE)
    seconds = time.perf_counter() - started
    shutil.rmtree(out)
    if any(run.returncode for run in runs):
        raise SystemExit(f"this failed: {commands}")
    return Cost(seconds, *peaks)


def large_scenes(images: list[np.ndarray], scratch: Path) -> Iterator[list[str]]:
    def command(side: int, jobs: int, options: str = "--mean-size 200") -> list[object]:
        if not (path := scratch / f"{side}.tif").exists():
            layout = {"photometric": "minisblack", "planarconfig": "contig", "tile": (512, 512)}
            tifffile.imwrite(path, scene_mosaic(side, side), compression="zlib", **layout)
        return [path, "-j", jobs, *options.split()]

    listed = "--mean-size 200 --save table,polygons,geopackage"
    filtered = "-b xy=4 -b c=8 --range auto --min-size 50"
    lines = {
        "3,472 square, `--mean-size 200`": ([command(_SMALL, 2)], 0),
        "10,980 square: ten times the pixels": ([command(_LARGE, 2)], 0),
        "The same on one core": ([command(_LARGE, 1)], 1),
        "Line 3 twice at once (the machine's ceiling)": ([command(_LARGE, 1)] * 2, 2),
        "Line 2 with `--save table,polygons,geopackage`": ([command(_LARGE, 2, listed)], 1),
        f"3,472 square, `{filtered}`": ([command(_SMALL, 2, filtered)], 0),
    }
    watch([command(_SMALL, 2, listed), command(_SMALL, 2, filtered)], scratch / "warm")
    costs = [watch(commands, scratch / "tiles") for commands, _ in lines.values()]
    for line, ((name, (_, base)), cost) in enumerate(zip(lines.items(), costs, strict=True), 1):
        ratio = f"{cost.seconds / costs[base].seconds:.2f} × line {base + 1}"
        sizes = ", ".join(f"{size / 2**30:.2f}" for size in cost[1:])
        yield [str(line), name, f"{cost.seconds:.0f}", ratio, sizes]

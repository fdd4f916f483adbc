"""Where the page's slider may cut a hierarchy, and the command that gives each cut."""

import dataclasses
import os
import shlex
from typing import Any

import numpy as np

from msseg.options.spelling import spell_options
from msseg.pipeline.segmentation import Segmentation
from msseg.pipeline.tiles.layout import is_tiled
from msseg.regions.segments.counting import count_segments, island_areas
from msseg.version import __version__
from msseg.writing.record import Record, input_paths
from msseg.writing.store import EXTRA_SUFFIXES, Place

_STOPS_A_DECADE = 80  # so every count up to about 40 is one


def describe_cuts(found: Segmentation, place: Place, record: Record) -> dict[str, Any]:
    """Return `stops`, each a count and the text that goes between `before` and `after`."""
    tree, settings = found.hierarchy, found.plan.settings
    assert tree is not None
    leaves, islands = len(tree.sums) - 1, island_areas(tree.sums[:, 0], tree.pairs)
    repeatable = _is_repeatable(found, record)
    if settings.mean_size and repeatable:
        sizes = {int(float(f"{size:.2g}")) for size in _ladder(settings.mean_size, islands.max())}
        larger = sorted(size for size in {*sizes, int(islands.max())} if size > settings.mean_size)
        stops = {count_segments(islands, size): size for size in larger}
        stops = {count: size for count, size in stops.items() if count < leaves}
        stops[leaves] = settings.mean_size
    else:
        counts = {*_ladder(len(islands), leaves).round().astype(int).tolist(), leaves}
        stops = {count: count for count in counts | ({found.count} if settings.regions else set())}
    is_cut = settings.regions or settings.mean_size
    start = found.count if is_cut else int(tree.owners("auto").max())
    stops.setdefault(start, start)
    before, after = f"msseg.load({os.path.realpath(place.record_path)!r}).cut(", ")"
    if repeatable:
        before, after = _command(found, place, record) + " ", ""
    return {
        "stops": sorted((count, str(value)) for count, value in stops.items()),
        "start": start,
        "before": before,
        "after": after,
    }


def _ladder(low: float, high: float) -> np.ndarray:
    return np.geomspace(low, high, 2 + int(_STOPS_A_DECADE * max(np.log10(high / low), 0)))


def _is_repeatable(found: Segmentation, record: Record) -> bool:
    """Tell whether the command would build this very hierarchy again."""
    if found.picture is None or record["msseg_version"] != __version__:
        return False
    if record["mask"] and not os.path.isfile(record["mask"]["path"] or ""):
        return False
    return not is_tiled(found.plan.settings, *found.picture.layers.samples.shape)


def _command(found: Segmentation, place: Place, record: Record) -> str:
    """Without --regions, what msseg chose must be spelt out, or it would choose otherwise."""
    asked, flag = (
        record["requested"],
        "--mean-size" if found.plan.settings.mean_size else "--regions",
    )
    options = asked if asked["regions"] else dataclasses.asdict(found.plan.settings)
    words = [*dict.fromkeys(input_paths(record | {"mask": None}))]
    words += ["--stack"] * ("stack" in record["source"])
    words += ["--mask", record["mask"]["path"]] if record["mask"] else []
    words += spell_options(options | {"regions": None, "mean_size": None})
    if extras := [name for name, suffix in EXTRA_SUFFIXES.items() if suffix in record["files"]]:
        words += ["--save", ",".join(extras)]
    return shlex.join(["msseg", "segment", *words, "-o", os.path.realpath(place.folder), flag])

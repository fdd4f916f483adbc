"""Where the page's slider may cut a hierarchy, and the command that gives each cut."""

import os
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.labels.hierarchy import count_segments, island_areas
from msseg.labels.segmentation import Segmentation
from msseg.options.settings import spell_options
from msseg.pipeline.discovery import find_images, stacked
from msseg.pipeline.runner import would_be_tiled
from msseg.results.commit import Place, saved_extras
from msseg.results.record import Record, paths_of, unchanged_input
from msseg.version import __version__

_STOPS_A_DECADE = 80  # so every count up to about 40 is one


def describe_cuts(found: Segmentation, place: Place, record: Record) -> dict[str, Any]:
    """Return `stops`, each a count and the text that goes between `before` and `after`."""
    tree, settings = found.hierarchy, found.plan.settings
    assert tree is not None
    leaves, islands = len(tree.sums) - 1, island_areas(tree.sums[:, 0], tree.pairs)
    command = _command(found, place, record) if _is_repeatable(found, leaves, record) else None
    if settings.mean_size and command:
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
    before, after = (
        f"import msseg\nresult = msseg.load({os.path.realpath(place.record_path)!r}).cut(",
        ")",
    )
    if command:
        before, after = f"{command} ", ""
    return {
        "stops": sorted((count, str(value)) for count, value in stops.items()),
        "start": start,
        "pixels": int(islands.sum()) if settings.mean_size else None,
        "before": before,
        "after": after,
    }


def _ladder(low: float, high: float) -> np.ndarray:
    return np.geomspace(low, high, 2 + int(_STOPS_A_DECADE * max(np.log10(high / low), 0)))


def _command(found: Segmentation, place: Place, record: Record) -> str | None:
    """Return the command up to its last number, if it would replace this result with that cut."""
    settings, asked = found.plan.settings, record["requested"]
    paths = [*map(Path, paths_of(record["source"]))]
    name = stacked(find_images(paths, place.folder), place.folder)[0].place.name
    # Without --regions, what msseg chose must be spelt out, or it would choose otherwise.
    options = asked if asked["regions"] else settings.as_dict()
    options = options | {"regions": None, "mean_size": None, "bands": settings.bands}
    if place.of_series().name == name:
        options["frame"] = "all"
    elif place.name != name:
        return None
    words = [*map(str, paths), *["--stack"] * (len(paths) > 1), *spell_options(options)]
    words += ["--mask", record["mask"]["path"]] if record["mask"] else []
    if extras := saved_extras(record):
        words += ["--save", ",".join(extras)]
    last = "--mean-size" if settings.mean_size else "--regions"
    command = shlex.join(["msseg", "segment", *words, "-o", os.path.realpath(place.folder), last])
    return command if command.isprintable() else None  # or it would not survive being copied


def _is_repeatable(found: Segmentation, leaves: int, record: Record) -> bool:
    """Tell whether segmenting again would build this very hierarchy."""
    settings = found.plan.settings
    if found.image is None or record["msseg_version"] != __version__:
        return False
    if settings.mean_size and found.count != leaves:  # their size is forgotten
        return False
    try:
        if record["mask"]:
            unchanged_input(record, "mask")
    except InputError:
        return False
    return not would_be_tiled(found.plan.settings, found.image.shape, len(found.image.layers.bands))

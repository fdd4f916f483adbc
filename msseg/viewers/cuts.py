"""Where the page's slider may cut a hierarchy, and the command that gives each cut."""

import shlex
from pathlib import Path
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.labels.hierarchy import count_segments, island_areas
from msseg.labels.segmentation import Segmentation
from msseg.options.settings import spell_options
from msseg.pipeline.discovery import find_images, stacked
from msseg.results.commit import Place, saved_extras
from msseg.results.folder import relative_path
from msseg.results.record import Record, paths_of, unchanged_input
from msseg.segmenters import estimate_requirements
from msseg.version import __version__

_STOPS_PER_DECADE = 80  # of the slider; every count up to about 40 is then a stop


def describe_cuts(result: Segmentation, place: Place, record: Record, out: Path) -> dict[str, Any]:
    """Return the slider's stops, and the code that reproduces the cut at each.

    A stop is a number of labels and an argument, which goes between `codePrefix` and `codeSuffix`.
    The code is a command where one can replace this result with the cut, and Python elsewhere.
    Either runs in the folder `out`. One stop is the saved labels; unless they are a cut, it has no
    argument.
    """
    hierarchy, settings = result.hierarchy, result.plan.settings
    assert hierarchy is not None
    leaf_count = len(hierarchy.sums) - 1
    islands = island_areas(hierarchy.sums[:, 0], hierarchy.pairs)
    command = None
    if _is_repeatable(result, leaf_count, record):
        command = _command_prefix(result, place, record, out)

    if settings.mean_size and command:
        stops = _mean_size_stops(settings.mean_size, islands, leaf_count)
    else:
        counts = _log_spaced(len(islands), leaf_count).round().astype(int).tolist()
        stops = {count: count for count in [*counts, leaf_count]}
    is_cut = settings.regions or settings.mean_size
    saved = result.count, str(stops.get(result.count, result.count)) if is_cut else ""
    ordered = sorted({saved, *((count, str(argument)) for count, argument in stops.items())})

    path = place.record_path.relative_to(out).as_posix()
    python = f"import msseg\nresult = msseg.load({path!r}).cut("
    return {
        "stops": ordered,
        "savedStop": ordered.index(saved),
        "segmentedPixels": int(islands.sum()) if settings.mean_size else None,
        "codePrefix": f"{command} " if command else python,
        "codeSuffix": "" if command else ")",
    }


def _mean_size_stops(mean_size: float, islands: np.ndarray, leaf_count: int) -> dict[int, float]:
    """Return round mean sizes from the saved one up, by the number of segments that each gives."""
    sizes = {int(float(f"{size:.2g}")) for size in _log_spaced(mean_size, islands.max())}
    stops = {leaf_count: mean_size}
    for size in sorted({*sizes, int(islands.max())}):
        count = count_segments(islands, size)
        if size > mean_size and count < leaf_count:
            stops[count] = size
    return stops


def _log_spaced(low: float, high: float) -> np.ndarray:
    return np.geomspace(low, high, 2 + int(_STOPS_PER_DECADE * max(np.log10(high / low), 0)))


def _command_prefix(result: Segmentation, place: Place, record: Record, out: Path) -> str | None:
    """Return the command for a cut without its last argument, if it would replace this result."""
    settings, requested = result.plan.settings, record["requested"]
    paths = paths_of(record["source"])
    images = find_images([Path(path) for path in paths], place.folder)
    default_name = stacked(images, place.folder)[0].place.name
    # Without --regions, what msseg chose must be spelt out, or it would choose otherwise.
    options = requested if requested["regions"] else settings.as_dict()
    options = options | {"regions": None, "mean_size": None, "bands": settings.bands}
    if place.of_series().name == default_name:
        options["frame"] = "all"
    elif place.name != default_name:
        return None

    words = ["msseg", "segment", *(_path_argument(path, out) for path in paths)]
    if len(paths) > 1:
        words.append("--stack")
    words += spell_options(options)
    if record["mask"]:
        words += ["--mask", _path_argument(record["mask"]["path"], out)]
    if extras := saved_extras(record):
        words += ["--save", ",".join(extras)]
    words += ["-o", _path_argument(place.folder.resolve(), out)]
    words.append("--mean-size" if settings.mean_size else "--regions")
    command = shlex.join(words)
    return command if command.isprintable() else None  # or it would not survive being copied


def _path_argument(path: str | Path, out: Path) -> str:
    """Return a path from `out`, in a form that the command cannot take for an option."""
    relative = relative_path(path, out)
    return f"./{relative}" if relative.startswith("-") else relative


def _is_repeatable(result: Segmentation, leaf_count: int, record: Record) -> bool:
    """Tell whether segmenting again would build this very hierarchy."""
    settings, image = result.plan.settings, result.image
    if image is None or record["msseg_version"] != __version__ or record["bandwidth_map"]:
        return False
    if settings.mean_size and result.count != leaf_count:  # a cut forgets the leaves' mean size
        return False
    if record["mask"]:
        try:
            unchanged_input(record, "mask")
        except InputError:
            return False
    return not estimate_requirements(settings, image.shape, len(image.layers.bands)).needs_tiles

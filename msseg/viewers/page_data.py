"""One result as the page shows it: its images, and a script of its maps and measurements."""

import base64
import contextlib
import csv
import dataclasses
import io
import json
import math
import os
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image

from msseg.errors import InputError, MssegError
from msseg.image.bands import Band, Layers
from msseg.image.display import Display
from msseg.image.samples import InputImage, both, image_from_layers
from msseg.image.windows import Shape, Window
from msseg.labels.measures import channel_moments, measure_labels, shape_columns
from msseg.labels.segmentation import Segmentation, slice_of
from msseg.options.tiling import check_decoding_memory
from msseg.readers.failures import explained
from msseg.readers.stacks import Stack, source_for
from msseg.readers.streaming import read_thinned
from msseg.results import drawing
from msseg.results import drawing as shading
from msseg.results.commit import EXTRA_SUFFIXES, Place
from msseg.results.loading import load_segmentation
from msseg.results.record import Record, file_hash, shape_of, unchanged_input
from msseg.results.tables import Columns, band_names, in_units, measured_axes
from msseg.runtime.indexing import number_pairs
from msseg.viewers.cuts import describe_cuts

MOST_PIXELS, _LONGEST_SIDE = 4_200_000, 16_384  # that a browser takes with ease
_MOST_SLICES, _MOST_VOXELS = 200, 32_000_000  # that are prepared of a stack
_THUMBNAIL = 360  # pixels a side
_LEGIBLE = 8  # pixels across a typical label; outlines bury smaller ones


def page_data(place: Place, record: Record, key: str) -> Iterator[tuple[str, bytes]]:
    """Yield the page's files for a result, with their suffixes. The one called "js" comes last."""
    shape, tiled = shape_of(record), "tile_side" in record
    thinned = _thinned(shape)
    held = thinned if tiled else Window.of(shape)
    found, remarks = load_segmentation(place.record_path, held), []
    try:
        found = dataclasses.replace(found, image=read_input(record, found, held))
    except MssegError as error:
        remarks.append(f"The input is not shown: {error}.")
    table = None if found.plan.settings.along == "t" else read_table(place, record, found)
    if (step := thinned[-1].step) > 1:
        estimated = "; measurements are estimates" * (tiled and table is None)
        remarks.append(f"Shown {step} times smaller{estimated}.")
    display, shown = drawing.preview_display(found), Window(thinned.within(held)[-2:])
    shared = {"size": shape[::-1], "step": step, "remarks": remarks, "hierarchy": None}
    if len(shape) == 2:
        shared["hierarchy"] = _hierarchy(found, place, record, display, shown)
        yield from _of_plane(key, found, shown, display, table or measure(found, held), shared)
        return
    indices = range(0, shape[0], thinned[0].step)
    shared |= {"along": found.plan.settings.along, "slices": [*indices]}
    if found.plan.settings.along == "z":
        table = table or measure(found, held)
    for number, index in enumerate(indices):
        flat = slice_of(found, at := index // held[0].step)
        flat = dataclasses.replace(flat, image=found.image and found.image.crop(at))
        rows = np.searchsorted(found.whole_numbers(), flat.whole_numbers())
        own = {name: column[rows] for name, column in table.items()} if table else None
        measures = own or measure(flat, Window(held[1:]))
        for suffix, data in _of_plane(f"{key}.{number}", flat, shown, display, measures, shared):
            if suffix != "small.jpg":
                yield f"{number}.{suffix}", data
            elif number == len(indices) // 2:
                yield suffix, data
    yield "js", _script(key, {"slices": len(indices)})


def _thinned(shape: Shape) -> Window:
    *depth, height, width = shape
    steps = [math.ceil(side / _MOST_SLICES) for side in depth]
    most = min(MOST_PIXELS, _MOST_VOXELS / min(math.prod(depth), _MOST_SLICES))
    step = math.ceil(max(math.sqrt(height * width / most), max(height, width) / _LONGEST_SIDE))
    return Window.of(shape, [np.s_[::each] for each in (*steps, step, step)])


def _of_plane(
    key: str,
    found: Segmentation,
    shown: Window,
    display: Display,
    measures: Columns,
    shared: dict[str, Any],
) -> Iterator[tuple[str, bytes]]:
    used, step = found.modemap.rows[shown], shared["step"]
    ground = segmented = drawing.segmented_colours(found, shown, display)
    files = {"segmented.png": drawing.encode_png(drawing.with_mask(segmented, used))}
    if found.image is not None:
        ground = drawing.input_colours(found.image, shown, display)
        files["input.jpg"] = _jpeg(drawing.with_mask(ground, used), quality=95, subsampling=0)
    labels, pen = found.labels[shown], drawing.choose_pen(ground)
    side = found.typical_side / step if found.region_sums is not None else 0
    files["small.jpg"] = _thumbnail(drawing.with_mask(segmented, used), ground, labels, pen, side)
    data = {
        **shared,
        "shown": labels.shape[::-1],
        "hasInput": found.image is not None,
        "outlined": side >= _LEGIBLE,
        "pen": pen.colour.tolist(),
        "blank": shading.MASKED,
        "labelColours": shading.label_colours(np.arange(1 + shading.LABEL_COLOURS)).tolist(),
        "labels": labels,
        "numbers": found.whole_numbers(),
        "measures": [*measures.items()],
        **_choices(found, used),
    }
    yield from (files | {"js": _script(key, data)}).items()


def _script(key: str, data: dict[str, Any]) -> bytes:
    return f'receive("{key}", {json.dumps(data, default=_packed)});\n'.encode()


def _choices(found: Segmentation, rows: np.ndarray) -> dict[str, Any]:
    """Return each pixel's kind, and for each kind its bandwidths and its step on each map."""
    modemap, domains = found.modemap, found.plan.settings.domains.split(",")
    values = [
        (f"bandwidth {name}", column)
        for name, column in zip(found.plan.features, modemap.bandwidths.T, strict=True)
    ]
    for place, column in zip(found.plan.selected(), modemap.confidence.T, strict=False):
        values.append((f"confidence {domains[place]}", column))
    kinds = firsts = np.zeros(len(modemap.bandwidths), np.int32)
    for _, column in values:
        kinds, firsts = number_pairs(kinds, np.ascontiguousarray(column, np.float32).view(np.int32))
    maps = [
        {**each._asdict(), "steps": each.steps[firsts], "colours": each.colours.tolist()}
        for of_domain in shading.domain_maps(found)
        for each in of_domain
    ]
    values = [(name, column[firsts]) for name, column in values]
    return {"kinds": kinds[rows], "values": values, "maps": maps}


def _hierarchy(
    found: Segmentation, place: Place, record: Record, display: Display, shown: tuple
) -> dict[str, Any] | None:
    tree = found.hierarchy
    if tree is None or not len(tree.pairs):
        return None
    leaves = dataclasses.replace(found, labels=tree.leaves, region_sums=tree.sums, numbers=None)
    measures = measure(leaves, Window.of(tree.leaves.shape))
    colours = display.colours(display.norm.converted(*leaves.mean_levels()))
    return {
        "leaves": tree.leaves[shown],
        "pairs": tree.pairs,
        "colours": np.broadcast_to(colours, (len(colours), 3)),
        "measures": [each for each in measures.items() if not each[0].startswith("std_")],
        **describe_cuts(found, place, record),
    }


def _thumbnail(
    segmented: np.ndarray, ground: np.ndarray, labels: np.ndarray, pen: drawing.Pen, side: float
) -> bytes:
    """Outlines over the input where they would show, or else the segmented image."""
    zoom = _THUMBNAIL / max(labels.shape)
    size = max(round(labels.shape[1] * zoom), 1), max(round(labels.shape[0] * zoom), 1)
    outlined = side * zoom >= _LEGIBLE
    small = np.array(
        Image.fromarray(ground if outlined else segmented).resize(size, Image.Resampling.BOX)
    )
    if outlined:
        pen.outline_resized(small, labels)
    return _jpeg(small, quality=80, subsampling=0)


def _jpeg(pixels: np.ndarray, **options: int) -> bytes:
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", **options)
    return file.getvalue()


def _packed(array: np.ndarray) -> dict[str, str]:
    """Return what `unpacked` in result.js makes a typed array of."""
    if array.dtype.kind == "f":
        dtype = np.dtype("f8" if (np.abs(array) > 1e4).any() else "f4")
    else:
        top = int(array.max(initial=0))
        dtype = np.min_scalar_type(top) if top < 2**32 else np.dtype("f8")
    data = zlib.compress(array.astype(dtype.newbyteorder("<")).tobytes(), 3)
    return {"packed": f"{dtype.name.title()}Array", "data": base64.b64encode(data).decode()}


# Read again the image that a saved result was made from.


def read_input(record: Record, found: Segmentation, window: Window) -> InputImage:
    """Return the pixels of `found`, which covers the window. InputError says why there are none."""
    source = source_for(unchanged_input(record), None, found.plan.settings)
    if isinstance(source, Stack):
        layers, chosen, used, *_ = source.read_part(window)
        image = image_from_layers(layers, chosen, used)
    elif "tile_side" in record and source.has_windows():
        image = read_thinned(source, window)
    else:
        header = source.header()
        with explained(source.files[0]):
            check_decoding_memory(header.shape, header.bands)
        image = source.read()
        image = image.crop(window) if image.shape == found.whole.shape else image
    if image.samples.shape != (*window.shape, len(found.metadata.band_names)):
        path = os.fsdecode(record["source"]["path"])
        raise InputError(f"{path}: is read with other bands than it was then")
    used = both(image.mask, found.modemap.rows > 0) if found.whole.masked else image.mask
    return image_from_layers(image.layers, image.chosen, used)


# The measurements that the page shows for a label. Row 0 of a column stands for no label.

_MOST_VALUES = 8_000_000  # for one result; a browser would be slow to load more
_MOST_BANDS = 16


def read_table(place: Place, record: Record, found: Segmentation) -> Columns | None:
    """Return the rows of the labels in `found`, if their table is there, unedited and not huge."""
    suffix, wanted = EXTRA_SUFFIXES["table"], found.whole_numbers()[1:]
    with contextlib.suppress(OSError, KeyError):
        if not len(wanted) or record["files"][suffix] != file_hash(place.path(suffix)):
            return None
        with place.path(suffix).open(newline="", encoding="utf-8") as file:
            names = next(csv.reader(file))
            if len(names) * len(wanted) > _MOST_VALUES:
                return None
            labels = set(wanted.tolist())
            lines = (line for label, line in enumerate(file, 1) if label in labels)
            table = np.loadtxt(lines, delimiter=",", ndmin=2)
        columns = dict(zip(names, table.T, strict=True))
        return _for_page({name: columns[name] for name in _worth_showing(columns, found)})
    return None


def _worth_showing(columns: Columns, found: Segmentation) -> list[str]:
    """Leave out the bandwidths, which the page has by pixel, and all but a band's last name."""
    twins = {
        letter for letter, numbered in band_names([Band()] * 3) if f"mean_{numbered}" in columns
    }
    if image := found.image:
        names = band_names(image.layers.bands, image.chosen)
        twins |= {name for own in names for name in own[:-1]}
    hidden = {f"{kind}_{name}" for kind in ("mean", "std", "ring_mean") for name in twins}
    return [name for name in columns if name not in hidden and not name.startswith("bandwidth_")]


def measure(found: Segmentation, held: Window) -> Columns:
    """Measure a result that covers `held`. If that is thinned, the measures are estimates."""
    labels, count, axes = found.labels, int(found.labels.max()), measured_axes(found)
    layers = Layers(np.empty((*labels.shape, 0), np.uint8), (), (), ())
    if found.image is not None:
        layers = found.image.layers
    rows = measure_labels(labels, np.arange(count + 1), layers, Window.of(labels.shape))
    columns, size = shape_columns(rows, axes), "volume" if "z" in axes else "area"
    for axis, part in zip(axes, held[::-1], strict=True):
        for name in (size, f"{axis}_min", f"{axis}_max", f"centroid_{axis}"):
            columns[name] *= part.step
    if found.region_sums is not None and found.plan.settings.along != "t":
        columns[size] = found.region_sums[1:, 0].astype(np.int64)
    columns |= in_units(found, columns)[0]
    room = min((_MOST_VALUES // max(count, 1) - len(columns)) // 2, _MOST_BANDS)
    moments = zip(band_names(layers.bands), *channel_moments(rows), strict=True)
    for names, means, deviations in [*moments][: max(room, 0)]:
        columns |= {f"mean_{names[-1]}": means, f"std_{names[-1]}": deviations}
    return _for_page(columns)


def _for_page(columns: Columns) -> Columns:
    return {name: np.insert(column, 0, 0) for name, column in columns.items() if name != "label"}

"""The files that the page needs for one result: its images, and a script of its arrays."""

import base64
import dataclasses
import io
import itertools
import json
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from msseg.errors import MssegError
from msseg.image.display import Display, in_grey
from msseg.image.windows import Shape, Window
from msseg.labels.segmentation import Segmentation
from msseg.labels.tiled import slice_of
from msseg.options.norms import cell_band
from msseg.results import drawing
from msseg.results.commit import Place
from msseg.results.folder import with_relative_paths
from msseg.results.loading import load_segmentation
from msseg.results.png import encode_png
from msseg.results.record import Record, shape_of
from msseg.results.tables import Columns
from msseg.runtime.indexing import number_pairs
from msseg.viewers.cuts import describe_cuts
from msseg.viewers.reloading import measure, read_input, read_measurements

# A larger result is downsampled to these limits, which a browser takes with ease.
MAX_PIXELS = 4_200_000
_MAX_SIDE = 16_384  # pixels
_MAX_SLICES = 200
_MAX_VOXELS = 32_000_000

_THUMBNAIL_SIDE = 360  # pixels
_MIN_OUTLINED_SIDE = 8  # pixels across a typical label; outlines bury smaller ones
_MAX_NAMED_FEATURES = 5  # in the name of a bandwidth that they share
_MAX_FLOAT32 = 1e4  # a column with larger values, such as map coordinates, is sent as float64


def page_files(place: Place, record: Record, key: str, out: Path) -> Iterator[tuple[str, bytes]]:
    """Yield the suffix and content of each file. "js" comes last, and so marks a complete set.

    A stack has one thumbnail, and the other files for each slice, as "0.js" and so on.
    """
    shape = shape_of(record)
    is_tiled = "tile_side" in record
    shown = _shown_window(shape)
    loaded = shown if is_tiled else Window.of(shape)
    result = load_segmentation(place.record_path, loaded)
    along = result.plan.settings.along
    remarks = []
    try:
        result = dataclasses.replace(result, image=read_input(record, result, loaded))
    except MssegError as error:
        remarks.append(with_relative_paths(f"The input is not shown: {error}.", out))
    table = read_measurements(place, record, result)
    step = shown[-1].step
    if step > 1 and is_tiled and table is None:
        remarks.append(f"Shown {step} times smaller; measurements are estimates.")
    elif step > 1:
        remarks.append(f"Shown {step} times smaller.")
    if table is None and along != "t":  # a time-lapse is measured frame by frame, below
        table = measure(result, loaded)

    display = drawing.preview_display(result)
    if result.grown is not None:
        result = _as_cells(result, result.grown)
    in_plane = Window(shown.relative_to(loaded)[-2:])
    common = {"size": shape[::-1], "step": step, "remarks": remarks, "hierarchy": None}
    if len(shape) == 2:
        assert table is not None
        if result.hierarchy is not None and len(result.hierarchy.pairs):
            cuts = describe_cuts(result, place, record, out)
            common["hierarchy"] = _hierarchy_data(result, display, in_plane) | cuts
        yield from _plane_files(key, result, in_plane, display, table, common).items()
        return

    indices = range(0, shape[0], shown[0].step)
    for number, index in enumerate(indices):
        plane = _slice_with_image(result, index // loaded[0].step)
        if table is None:
            measurements = measure(plane, Window(loaded[1:]))
        else:
            rows = np.isin(table["label"], plane.whole_numbers()) & (table.get("t", index) == index)
            measurements = {name: column[rows] for name, column in table.items()}
        files = _plane_files(f"{key}.{number}", plane, in_plane, display, measurements, common)
        thumbnail = files.pop("small.jpg")
        if number == len(indices) // 2:
            yield "small.jpg", thumbnail
        for suffix, content in files.items():
            yield f"{number}.{suffix}", content
    yield "js", _script(key, {"along": along, "slices": list(indices)})


def _shown_window(shape: Shape) -> Window:
    """Return the whole of an image or a stack, with steps that bring it within the limits."""
    *depth, height, width = shape
    depth_steps = [math.ceil(side / _MAX_SLICES) for side in depth]
    max_pixels = min(MAX_PIXELS, _MAX_VOXELS / min(math.prod(depth), _MAX_SLICES))
    step = math.ceil(max(math.sqrt(height * width / max_pixels), max(height, width) / _MAX_SIDE))
    return Window.of(shape, [np.s_[::stride] for stride in (*depth_steps, step, step)])


def _as_cells(result: Segmentation, cells: np.ndarray) -> Segmentation:
    """Return a result whose labels are its cells, and whose image is their band."""
    numbers = result.whole_numbers()
    # In a downsampled window, a cell may have lost its nucleus.
    labels = np.searchsorted(numbers, cells * np.isin(cells, numbers)).astype(np.int32)
    band = result.image and cell_band(result.image, result.plan.settings)
    return dataclasses.replace(result, labels=labels, image=band)


def _slice_with_image(stack: Segmentation, index: int) -> Segmentation:
    image = None if stack.image is None else stack.image.crop(index)
    return dataclasses.replace(slice_of(stack, index), image=image)


def _plane_files(
    key: str,
    result: Segmentation,
    shown: Window,
    display: Display,
    measurements: Columns,
    common: dict[str, Any],
) -> dict[str, bytes]:
    """Return the files of a flat result or a slice, by suffix. `common` goes into the script."""
    labels, mode_rows = result.labels[shown], result.modemap.rows[shown]
    backdrop = drawing.segmented_colours(result, shown, display)
    segmented = drawing.with_mask(backdrop, mode_rows)
    files = {"segmented.png": encode_png(segmented)}
    if result.image is not None:
        shown_as = display if result.grown is None else in_grey(result.image.norm)
        backdrop = drawing.input_colours(result.image, shown, shown_as)
        files["input.jpg"] = _encode_jpeg(drawing.with_mask(backdrop, mode_rows), quality=95)
    pen = drawing.choose_pen(backdrop)
    # Clusters are speckled, so they start without outlines.
    label_side = 0 if result.region_sums is None else result.typical_side / common["step"]
    files["small.jpg"] = _thumbnail(segmented, backdrop, labels, pen, label_side)
    data = {
        **common,
        "shownSize": labels.shape[::-1],
        "hasInput": result.image is not None,
        "showOutlines": label_side >= _MIN_OUTLINED_SIDE,
        "outlineColour": pen.colour.tolist(),
        "blankColour": drawing.MASKED,
        "labelColours": drawing.label_colours(np.arange(1 + drawing.LABEL_COLOURS)).tolist(),
        "labels": labels,  # rows of the next two
        "labelNumbers": result.whole_numbers(),
        "measurements": _indexed_by_label(measurements),
        **_bandwidth_data(result, mode_rows),
    }
    files["js"] = _script(key, data)
    return files


def _indexed_by_label(table: Columns) -> list[tuple[str, np.ndarray]]:
    """Return a table's columns of measurements, after a row 0 that stands for no label."""
    return [(name, np.insert(column, 0, 0)) for name, column in table.items() if name != "label"]


def _bandwidth_data(result: Segmentation, mode_rows: np.ndarray) -> dict[str, Any]:
    """Group the pixels that share all their bandwidths and confidences, to keep the script small.

    Returns each pixel's group, each group's values, and for each map its step on the legend and
    the names of the values that it shows.
    """
    modemap, plan = result.modemap, result.plan
    twins, values = plan.twins(), {}
    names = {}  # features that always share a bandwidth are listed as one
    for first in sorted(set(twins)):
        alike = [name for name, twin in zip(plan.features, twins, strict=True) if twin == first]
        if len(alike) > _MAX_NAMED_FEATURES:
            alike = [alike[0], "…", alike[-1]]
        names[first] = " ".join(["bandwidth", *alike])
        values[names[first]] = modemap.bandwidths[:, first]
    shown = []  # in the order of the maps
    for number, domain in enumerate(plan.selected()):
        shown.append([names[twins[feature]] for feature in plan.domains[domain].features])
        if modemap.confidence.shape[1]:
            shown.append([name := f"confidence {plan.settings.domains.split(',')[domain]}"])
            values[name] = modemap.confidence[:, number]

    groups = first_rows = np.zeros(len(modemap.bandwidths), np.int32)
    for column in values.values():
        bits = np.ascontiguousarray(column, np.float32).view(np.int32)
        groups, first_rows = number_pairs(groups, bits)
    shadings = itertools.chain.from_iterable(drawing.domain_maps(result))
    maps = [
        {
            "title": shading.title,
            "steps": shading.steps[first_rows],
            "colours": shading.colours.tolist(),
            "captions": shading.names,
            "valueNames": value_names,
        }
        for shading, value_names in zip(shadings, shown, strict=True)
    ]
    group_values = [(name, column[first_rows]) for name, column in values.items()]
    return {"groups": groups[mode_rows], "groupValues": group_values, "maps": maps}


def _hierarchy_data(result: Segmentation, display: Display, shown: Window) -> dict[str, Any]:
    """Return what the page needs to cut the hierarchy itself."""
    hierarchy = result.hierarchy
    assert hierarchy is not None
    leaves = dataclasses.replace(
        result, labels=hierarchy.leaves, region_sums=hierarchy.sums, numbers=None
    )
    columns = _indexed_by_label(measure(leaves, Window.of(hierarchy.leaves.shape)))
    colours = leaves.palette(display)
    return {
        "leaves": hierarchy.leaves[shown],
        "pairs": hierarchy.pairs,
        "colours": np.broadcast_to(colours, (len(colours), 3)),
        # The page averages the leaves' values, which is wrong for a deviation.
        "measurements": [(name, column) for name, column in columns if not name.startswith("std_")],
    }


def _thumbnail(
    segmented: np.ndarray,
    backdrop: np.ndarray,
    labels: np.ndarray,
    pen: drawing.Pen,
    label_side: float,
) -> bytes:
    """Return a JPEG of outlines over the backdrop if they would show, or else of `segmented`."""
    zoom = _THUMBNAIL_SIDE / max(labels.shape)
    size = max(round(labels.shape[1] * zoom), 1), max(round(labels.shape[0] * zoom), 1)
    is_outlined = label_side * zoom >= _MIN_OUTLINED_SIDE
    image = Image.fromarray(backdrop if is_outlined else segmented)
    thumbnail = np.array(image.resize(size, Image.Resampling.BOX))
    if is_outlined:
        pen.outline_resized(thumbnail, labels)
    return _encode_jpeg(thumbnail, quality=80)


def _encode_jpeg(pixels: np.ndarray, quality: int) -> bytes:
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality, subsampling=0)
    return file.getvalue()


def _script(key: str, data: dict[str, Any]) -> bytes:
    """Return JavaScript that hands the data to `receive` in result.js."""
    return f'receive("{key}", {json.dumps(data, default=_pack_array)});\n'.encode()


def _pack_array(array: np.ndarray) -> dict[str, str]:
    """Compress an array, in the smallest type that holds it, for `unpackArrays` in result.js."""
    if array.dtype.kind == "f":
        dtype = np.dtype("f8" if (np.abs(array) > _MAX_FLOAT32).any() else "f4")
    else:
        largest = int(array.max(initial=0))
        dtype = np.min_scalar_type(largest) if largest < 2**32 else np.dtype("f8")
    data = zlib.compress(array.astype(dtype.newbyteorder("<")).tobytes(), level=3)
    return {"arrayType": f"{dtype.name.title()}Array", "data": base64.b64encode(data).decode()}

"""Turn a saved result into napari's layer data. This module does not import napari."""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from msseg.errors import InputError, MssegError
from msseg.image.calibration import METRES
from msseg.image.windows import Window
from msseg.labels.maps import look_up
from msseg.labels.segmentation import Segmentation
from msseg.results.listings import whole_table
from msseg.results.loading import load_segmentation, saved_table
from msseg.results.record import read_record
from msseg.results.tables import Columns, band_names
from msseg.viewers.reloading import measure, read_input

Layer = tuple[Any, dict[str, Any], str]  # data, keywords and layer type

_COLORMAPS = "green", "magenta", "cyan", "yellow", "red", "blue"  # for bands that are no colours
_MAX_BAND_LAYERS = 8


def get_reader(path: Any) -> Callable[[Any], list[Layer]] | None:
    """Return the reader if the path is a result's NAME.json or NAME.labels.tif, and else None."""
    try:
        read_record(_record_path(path))
    except (InputError, TypeError):  # napari may give a list of paths
        return None
    return read_layers


def read_layers(path: Any) -> list[Layer]:
    """Return the input if it is unchanged, and then the segmented image, bandwidths and labels."""
    path = _record_path(path)
    record = read_record(path)
    result = load_segmentation(path)
    with contextlib.suppress(MssegError):
        image = read_input(record, result, Window.of(result.labels.shape))
        result = dataclasses.replace(result, image=image)
    label_keywords = {
        "name": f"{path.stem} labels",
        "metadata": {"notices": result.notices, "settings": record["settings"]},
        **feature_keywords(_table(path, result)),
    }
    layers = [
        *_input_layers(result, path.stem),
        _segmented_layer(result, path.stem),
        *_bandwidth_layers(result, path.stem),
        (result.labels, label_keywords, "labels"),
    ]
    if result.grown is not None:
        cell_keywords = label_keywords | {"name": f"{path.stem} cells", "opacity": 0.3}
        layers.insert(-1, (result.grown, cell_keywords, "labels"))
    return [(data, keywords | _scale_keywords(result), kind) for data, keywords, kind in layers]


def feature_keywords(table: Columns | None) -> dict[str, Columns]:
    """Return a table as the `features` of a labels layer, which takes one row for each label.

    In a time-lapse that is the row of the label's first frame, with its number of `frames`.
    """
    if table is None:
        return {}
    labels, first_rows, frames = np.unique(table["label"], return_index=True, return_counts=True)
    features = {"index": labels} | {name: column[first_rows] for name, column in table.items()}
    if "t" in table:
        features["frames"] = frames
    return {"features": features}


def _record_path(path: Any) -> Path:
    name = Path(path).name.removesuffix(".json").removesuffix(".labels.tif")
    return Path(path).with_name(f"{name}.json")


def _table(path: Path, result: Segmentation) -> Columns | None:
    """Return the saved table, or else as much of one as can be measured."""
    table = saved_table(path)
    if table is not None:
        return table
    if result.image is not None:
        return whole_table(result)
    if result.plan.settings.along == "t":
        return None
    return measure(result, Window.of(result.labels.shape))


def _input_layers(result: Segmentation, name: str) -> list[Layer]:
    """Return one layer for an 8-bit colour image, and otherwise one for each band."""
    image = result.image
    if image is None:
        return []
    if image.is_colour and image.samples.dtype == np.uint8:
        return [(image.samples, {"name": name, "rgb": True}, "image")]
    names = band_names(image.layers.bands, image.chosen)
    layers = []
    for channel, band in enumerate(image.chosen[:_MAX_BAND_LAYERS]):
        colormap = image.bands[channel].role or _COLORMAPS[channel % len(_COLORMAPS)]
        keywords = {
            "name": f"{name} {names[band][-1]}",
            "colormap": colormap if len(image.chosen) > 1 else "gray",
            "blending": "additive",
            "rgb": False,
        }
        layers.append((image.samples[..., channel], keywords, "image"))
    return layers


def _segmented_layer(result: Segmentation, name: str) -> Layer:
    pixels = result.render()
    has_channels = pixels.ndim > result.labels.ndim
    if has_channels and pixels.shape[-1] == 2:  # grey with alpha, which napari does not take
        pixels = pixels[..., [0, 0, 0, 1]]
    keywords = {"name": f"{name} segmented", "rgb": has_channels, "visible": result.image is None}
    return pixels, keywords, "image"


def _bandwidth_layers(result: Segmentation, name: str) -> list[Layer]:
    """Return a layer for the first feature of each domain whose bandwidth was selected."""
    layers = []
    for domain in result.plan.selected():
        feature = result.plan.domains[domain].features[0]
        bandwidths = look_up(result.modemap.bandwidths[:, feature].copy(), result.modemap.rows)
        title = f"{name} bandwidth {result.plan.features[feature]}"
        keywords = {"name": title, "colormap": "viridis", "visible": False, "rgb": False}
        layers.append((np.nan_to_num(bandwidths), keywords, "image"))
    return layers


def _scale_keywords(result: Segmentation) -> dict[str, Any]:
    """Return a layer's `scale` and `units`, if the pixel size is known."""
    size = result.metadata.pixel_size
    if size is None:
        return {}
    unit = size.unit if size.unit in METRES and size.unit != "us_ft" else "pixel"
    # A volume without a spacing was segmented as cubes, and so it is shown.
    depth = (size.z or size.x) if result.plan.settings.along == "z" else None
    scale = [depth or 1, size.y, size.x]
    units = [unit if depth else "pixel", unit, unit]
    return {"scale": scale[-result.labels.ndim :], "units": units[-result.labels.ndim :]}

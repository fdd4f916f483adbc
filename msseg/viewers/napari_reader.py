"""Results as napari's layer data. This needs no napari."""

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
from msseg.viewers.page_data import measure, read_input

Layer = tuple[Any, dict[str, Any], str]  # data, keywords and kind

_COLOURS = "green", "magenta", "cyan", "yellow", "red", "blue"
_MOST_BANDS = 8


def reader_for(path: Any) -> Callable[[Any], list[Layer]] | None:
    """Take NAME.json or NAME.labels.tif, if that is of a result."""
    with contextlib.suppress(InputError, TypeError):
        read_record(_record_path(path))
        return read_result
    return None


def read_result(path: Any) -> list[Layer]:
    """Return the input if it is unchanged, and then the segmented image, bandwidths and labels."""
    path = _record_path(path)
    record = read_record(path)
    found = load_segmentation(path)
    whole, table = Window.of(found.labels.shape), saved_table(path)
    with contextlib.suppress(MssegError):
        found = dataclasses.replace(found, image=read_input(record, found, whole))
    if table is None and found.image:
        table = whole_table(found)
    elif table is None and found.plan.settings.along != "t":
        table = {name: column[1:] for name, column in measure(found, whole).items()}
        table["label"] = found.whole_numbers()[1:]
    image, hidden = found.render(), {"visible": not found.image}
    if image.shape[len(whole) :] == (2,):  # grey with alpha
        image = image[..., [0, 0, 0, 1]]
    layers = _input_layers(found, path.stem)
    layers.append(
        (
            image,
            {"name": f"{path.stem} segmented", "rgb": image.ndim > len(whole)} | hidden,
            "image",
        )
    )
    for place in found.plan.selected():
        feature = found.plan.domains[place].features[0]
        widths = look_up(found.modemap.bandwidths[:, feature].copy(), found.modemap.rows)
        name = f"{path.stem} bandwidth {found.plan.features[feature]}"
        more = {"name": name, "colormap": "viridis", "visible": False, "rgb": False}
        layers.append((np.nan_to_num(widths), more, "image"))
    notes = {"metadata": {"notices": found.notices, "settings": record["settings"]}}
    layers.append(
        (found.labels, {"name": f"{path.stem} labels", **features_of(table), **notes}, "labels")
    )
    return [(data, more | _scale(found), kind) for data, more, kind in layers]


def features_of(table: Columns | None) -> dict[str, Columns]:
    """napari takes a row a label, under `index`. Of a film, that is its first, with its length."""
    if table is None:
        return {}
    labels, firsts, frames = np.unique(table["label"], return_index=True, return_counts=True)
    features = {"index": labels} | {name: column[firsts] for name, column in table.items()}
    return {"features": features | ({"frames": frames} if "t" in table else {})}


def _record_path(path: Any) -> Path:
    return Path(path).with_name(
        Path(path).name.removesuffix(".json").removesuffix(".labels.tif") + ".json"
    )


def _input_layers(found: Segmentation, name: str) -> list[Layer]:
    if (image := found.image) is None:
        return []
    if image.is_colour and image.samples.dtype == np.uint8:
        return [(image.samples, {"name": name, "rgb": True}, "image")]
    layers, names = [], band_names(image.layers.bands, image.chosen)
    for k, band in enumerate(image.chosen[:_MOST_BANDS]):
        colour = image.bands[k].role or _COLOURS[k % len(_COLOURS)]
        more = {
            "name": f"{name} {names[band][-1]}",
            "colormap": colour if len(image.chosen) > 1 else "gray",
            "blending": "additive",
            "rgb": False,
        }
        layers.append((image.samples[..., k], more, "image"))
    return layers


def _scale(found: Segmentation) -> dict[str, Any]:
    if (size := found.metadata.pixel_size) is None:
        return {}
    unit = size.unit if size.unit in METRES and size.unit != "us_ft" else "pixel"
    scale, units = [size.z or 1, size.y, size.x], [unit if size.z else "pixel", unit, unit]
    return {"scale": scale[-found.labels.ndim :], "units": units[-found.labels.ndim :]}

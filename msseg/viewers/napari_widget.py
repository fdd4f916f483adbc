"""One widget for the four uses. It segments on another thread, and adds a layer of labels."""

from typing import Any

import napari
import numpy as np
from magicgui import widgets
from napari.qt.threading import create_worker
from qtpy.QtCore import Qt
from superqt.utils import ensure_main_thread

from msseg.api.images import segment
from msseg.errors import MssegError
from msseg.image.calibration import METRES, spell_unit
from msseg.runtime.progress import Progress
from msseg.viewers.napari_reader import features_of

# Each use's keyword, and its usual value.
USES = {
    "Clusters, as in the report": ("bandwidths", "auto"),
    "Regions of a photograph": ("regions", "auto"),
    "Segments of a scene": ("mean_size", "200"),
    "Objects on a background": ("objects", "auto"),
}
EXTENTS = {"the slice that is shown": None, "a volume (z)": "z", "a film (t)": "t"}


class Segmenter(widgets.Container):
    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer = viewer
        self.image = widgets.create_widget(annotation=napari.layers.Image, label="Image")
        self.use = widgets.ComboBox(label="Find", choices=[*USES])
        self.amount = widgets.LineEdit()
        self.min_size = widgets.SpinBox(
            label="min size", max=10**9, tooltip="In pixels; 0 for none"
        )
        self.extent = widgets.ComboBox(label="In", choices=[*EXTENTS])
        self.start = widgets.PushButton(text="Segment")
        self.progress = widgets.ProgressBar(label="", max=100)
        self.message = widgets.Label(label="")
        self.message.native.setTextFormat(Qt.TextFormat.PlainText)  # a layer's name stays text
        self.message.native.setWordWrap(True)
        fields = self.image, self.use, self.amount, self.min_size, self.extent
        super().__init__(widgets=[*fields, self.start, self.progress, self.message])
        self.use.changed.connect(self._offer)
        self.start.clicked.connect(self._run)
        self._offer()

    def _offer(self) -> None:
        keyword, self.amount.value = USES[self.use.value]
        self.amount.label = keyword.replace("_", " ")

    def _run(self) -> None:
        if (layer := self.image.value) is None:
            self.message.value = "Open an image first."
            return
        along = EXTENTS[self.extent.value] if layer.ndim > 2 else None
        options = {USES[self.use.value][0]: self.amount.value.strip(), "along": along}
        options |= {"min_size": self.min_size.value or None, "progress": self._show_progress}
        # z is the last axis before the rows, and t the first. Any other stays where it is shown.
        axes = [{"z": layer.ndim - 3, "t": 0}[along]] if along else []
        axes += [layer.ndim - 2, layer.ndim - 1]
        data = layer.data[0] if layer.multiscale else layer.data
        shown = np.rint(layer.world_to_data(self._viewer.dims.point)).astype(int)
        shown = shown.clip(0, np.array(data.shape[: layer.ndim]) - 1)
        shown[axes] = 0
        self.start.enabled, self.progress.value = False, 0
        self.message.value = "Segmenting. The first run of each use compiles for a while."
        worker = create_worker(_segmented, layer, data, axes, shown, options, _ignore_errors=True)
        worker.returned.connect(self._show_result)
        worker.errored.connect(self._show_error)
        worker.finished.connect(lambda: setattr(self.start, "enabled", True))
        worker.start()

    def _show_progress(self, progress: Progress) -> None:
        ensure_main_thread(setattr)(self.progress, "value", 100 * progress.done // progress.total)

    def _show_result(self, outcome: tuple[np.ndarray, dict[str, Any], list[str]]) -> None:
        labels, keywords, lines = outcome
        self._viewer.add_labels(labels, **keywords)
        self.progress.value, self.message.value = 100, "\n".join(lines)

    def _show_error(self, error: Exception) -> None:
        self.message.value = str(error) if isinstance(error, MssegError) else repr(error)


def _segmented(
    layer: Any, data: Any, axes: list[int], shown: np.ndarray, options: dict[str, Any]
) -> tuple[np.ndarray, dict[str, Any], list[str]]:
    """Return labels that lie over the part of the layer, their keywords, and what to say."""
    index = tuple(slice(None) if axis in axes else int(at) for axis, at in enumerate(shown))
    spatial = axes[-2:] if options["along"] == "t" else axes
    units = [spell_unit(str(layer.units[axis])) for axis in spatial]
    has_units = all(unit in METRES for unit in units)
    # Without units, the scale still tells a voxel's shape.
    sides = zip(
        np.abs(layer.scale[spatial]), units if has_units else ["um"] * len(units), strict=True
    )
    size = ",".join([f"{side:.12g}{unit}" for side, unit in sides][::-1])
    is_given = has_units or len(set(layer.scale[spatial])) > 1
    result = segment(np.asarray(data[index]), pixel_size=size if is_given else None, **options)
    table = {
        name: column for name, column in result.table().items() if has_units or "_um" not in name
    }
    keywords = {
        "name": f"{layer.name} labels",
        "translate": layer.translate + layer.scale * shown,
        **{name: getattr(layer, name) for name in ("scale", "rotate", "shear", "affine", "units")},
        "metadata": {"settings": result.settings},
        **features_of(table),
    }
    labels = np.expand_dims(result.labels, [k for k in range(layer.ndim) if k not in axes])
    return labels, keywords, [f"{result.clusters} labels", *result.notices]

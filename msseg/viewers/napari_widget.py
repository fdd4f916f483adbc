"""The napari panel that segments an image layer on another thread, and adds a layer of labels."""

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
from msseg.viewers.napari_reader import feature_keywords

# For each use, its keyword of `segment` and the value that is offered.
USES = {
    "Clusters, as in the report": ("bandwidths", "auto"),
    "Regions of a photograph": ("regions", "auto"),
    "Segments of a scene": ("mean_size", "200"),
    "Objects on a background": ("objects", "auto"),
}
# For each part of a stack that can be segmented, the value of `along`.
EXTENTS = {"the slice that is shown": None, "a volume (z)": "z", "a time-lapse (t)": "t"}

Outcome = tuple[np.ndarray, dict[str, Any], str]  # labels, their layer's keywords, and a message


class SegmentWidget(widgets.Container):
    """The panel under Plugins → Segment."""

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
        self.use.changed.connect(self._reset_amount)
        self.start.clicked.connect(self._run)
        self._reset_amount()

    def _reset_amount(self) -> None:
        keyword, default = USES[self.use.value]
        self.amount.value = default
        self.amount.label = keyword.replace("_", " ")

    def _run(self) -> None:
        layer = self.image.value
        if layer is None:
            self.message.value = "Open an image first."
            return
        along = EXTENTS[self.extent.value] if layer.ndim > 2 else None
        dims = self._viewer.dims
        if layer.ndim > 2 and not along and dims.ndisplay > 2:
            self.message.value = "No slice is shown in 3D. Go to 2D, or segment a volume."
            return
        keyword, _ = USES[self.use.value]
        options = {
            keyword: self.amount.value.strip(),
            "along": along,
            "min_size": self.min_size.value or None,
            "progress": self._show_progress,
        }
        axes = _axes_to_segment(dims.order, layer.ndim, along)
        data = layer.data[0] if layer.multiscale else layer.data
        origin = np.rint(layer.world_to_data(dims.point)).astype(int)
        origin = origin.clip(0, np.array(data.shape[: layer.ndim]) - 1)
        origin[axes] = 0

        self.start.enabled = False
        self.progress.value = 0
        self.message.value = "Segmenting. The first run of each use compiles for a while."
        worker = create_worker(
            _segment_layer, layer, data, axes, origin, options, _ignore_errors=True
        )
        worker.returned.connect(self._show_result)
        worker.errored.connect(self._show_error)
        worker.finished.connect(lambda: setattr(self.start, "enabled", True))
        worker.start()

    def _show_progress(self, progress: Progress) -> None:
        ensure_main_thread(setattr)(self.progress, "value", 100 * progress.done // progress.total)

    def _show_result(self, outcome: Outcome) -> None:
        labels, keywords, message = outcome
        self._viewer.add_labels(labels, **keywords)
        self.progress.value = 100
        self.message.value = message

    def _show_error(self, error: Exception) -> None:
        self.message.value = str(error) if isinstance(error, MssegError) else repr(error)


def _axes_to_segment(viewer_order: tuple[int, ...], ndim: int, along: str | None) -> list[int]:
    """Return the axes of a layer that the viewer shows, in 2D or for a volume in 3D.

    A time-lapse has the layer's first axis too. They come in the layer's own order, so that the
    labels lie on it however the view is turned.
    """
    missing = len(viewer_order) - ndim  # a layer's axes are the viewer's last
    order = [axis - missing for axis in viewer_order if axis >= missing]  # the displayed come last
    if along == "t":
        return [0, *sorted([axis for axis in order if axis][-2:])]
    return sorted(order[-3:] if along else order[-2:])


def _segment_layer(
    layer: Any, data: Any, axes: list[int], origin: np.ndarray, options: dict[str, Any]
) -> Outcome:
    """Segment a layer's data along `axes`, at the index that `origin` gives on each other axis."""
    spatial_axes = axes[-2:] if options["along"] == "t" else axes
    scales = layer.scale[spatial_axes]
    units = [spell_unit(str(layer.units[axis])) for axis in spatial_axes]
    has_units = all(unit in METRES for unit in units)
    if not has_units:  # the scale still tells a voxel's shape, so any unit will do
        units = ["um"] * len(units)
    pixel_size = None
    if has_units or len(set(scales)) > 1:
        sides = [f"{abs(scale):.12g}{unit}" for scale, unit in zip(scales, units, strict=True)]
        pixel_size = ",".join(reversed(sides))

    index = tuple(slice(None) if axis in axes else int(at) for axis, at in enumerate(origin))
    result = segment(np.asarray(data[index]), pixel_size=pixel_size, **options)
    table = result.table()
    if not has_units:
        table = {name: column for name, column in table.items() if "_um" not in name}
    keywords = {
        "name": f"{layer.name} labels",
        # The labels start at `origin`, which the layer's scale, rotation and shear all move.
        "translate": layer.affine.inverse(layer.data_to_world(origin)),
        **{name: getattr(layer, name) for name in ("scale", "rotate", "shear", "affine", "units")},
        "metadata": {"settings": result.settings},
        **feature_keywords(table),
    }
    labels = np.expand_dims(result.labels, [axis for axis in range(layer.ndim) if axis not in axes])
    return labels, keywords, "\n".join([f"{result.clusters} labels", *result.notices])

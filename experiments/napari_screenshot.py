"""Photograph the napari plugin for the manual."""

import time

import napari
import tifffile
from PIL import Image
from qtpy.QtWidgets import QApplication

from experiments.images import SAMPLES


def main() -> None:
    viewer = napari.Viewer()
    viewer.window.resize(1300, 760)
    viewer.add_image(tifffile.imread(SAMPLES / "nuclei/field-1.tif"), name="field-1")
    _, panel = viewer.window.add_plugin_dock_widget("msseg", "Segment")
    panel.use.value = "Objects on a background"
    panel.start.native.click()
    while not panel.start.enabled:
        QApplication.processEvents()
        time.sleep(0.05)
    viewer.reset_view()
    QApplication.processEvents()
    shot = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False))
    shot.convert("RGB").save(SAMPLES.parent / "docs/images/napari.jpg", quality=85)
    viewer.close()


if __name__ == "__main__":
    main()

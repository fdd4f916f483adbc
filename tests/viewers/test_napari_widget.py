"""The plugin in a real napari. `make test-napari` runs this."""

import threading

import numpy as np
import pytest
from scenes import SAMPLES, shapes

import msseg

napari = pytest.importorskip("napari")
widget = pytest.importorskip("msseg.viewers.napari_widget")

IMAGE = shapes()[0]


@pytest.fixture
def viewer(qapp):
    yield (viewer := napari.Viewer())
    viewer.close()


@pytest.fixture
def segment(viewer, qtbot):
    def press(**fields):
        _, panel = viewer.window.add_plugin_dock_widget("msseg", "Segment")
        for name, value in fields.items():
            getattr(panel, name).value = value
        panel.start.native.click()
        qtbot.waitUntil(lambda: panel.start.enabled, timeout=300_000)
        return panel

    return press


def test_a_saved_result_opens_as_layers(viewer, workdir):
    source = SAMPLES / "nuclei/field-1.tif"
    path = msseg.segment_file(source, "out", objects="auto", pixel_size="0.65um")
    *_, labels = viewer.open(path, plugin="msseg")
    assert np.array_equal(labels.data, msseg.load(path).labels)
    assert labels.scale.tolist() == [0.65, 0.65]
    assert labels.features["area"].tolist() == np.bincount(labels.data.ravel())[1:].tolist()


@pytest.mark.parametrize("use", widget.USES)
def test_each_use_runs_off_the_main_thread(viewer, segment, monkeypatch, use):
    threads, (keyword, value) = [], widget.USES[use]
    monkeypatch.setattr(
        widget,
        "segment",
        lambda *given, **named: (
            threads.append(threading.current_thread()) or msseg.segment(*given, **named)
        ),
    )
    viewer.add_image(IMAGE, scale=(2, 2), translate=(5, 7))
    panel, layer = segment(use=use), viewer.layers[-1]
    assert np.array_equal(layer.data, msseg.segment(IMAGE, **{keyword: value}).labels)
    assert (layer.scale.tolist(), layer.translate.tolist()) == ([2, 2], [5, 7])
    assert threading.main_thread() not in threads
    assert (len(threads), panel.progress.value) == (1, 100)


@pytest.mark.parametrize("extent", widget.EXTENTS)
def test_a_stack_gives_a_slice_a_volume_or_a_time_lapse(viewer, segment, extent):
    stack = np.array([np.roll(IMAGE[..., 0], 3 * k, axis=1) for k in range(5)])
    viewer.add_image(stack, scale=(2, 0.5, 0.5), units=["um"] * 3)
    viewer.dims.set_current_step(0, 3)
    segment(use="Segments of a scene", extent=extent)
    along, layer = widget.EXTENTS[extent], viewer.layers[-1]
    size = "0.5,0.5,2um" if along == "z" else "0.5um"
    expected = msseg.segment(
        stack if along else stack[3], along=along, mean_size=200, pixel_size=size
    )
    assert np.array_equal(layer.data.squeeze(), expected.labels)
    assert layer.translate.tolist() == [0 if along else 6, 0, 0]


@pytest.mark.filterwarnings("ignore:Non-orthogonal slicing")
@pytest.mark.parametrize(("order", "hidden"), [((2, 1, 3), 1), ((3, 2, 1), 2), ((1, 3, 2), 0)])
def test_the_slice_follows_the_view_and_lies_on_its_layer(viewer, segment, order, hidden):
    plane = IMAGE[..., 0]
    stack = np.stack([np.roll(plane, 9 * k, axis=1) for k in range(5)], axis=hidden)
    viewer.add_image(np.zeros((2, 2, 2, 2)))  # gives the viewer an axis that the layer lacks
    image = viewer.add_image(stack, scale=(2, 2, 2), translate=(5, 7, 9), rotate=4)
    viewer.dims.order = (0, *order)
    corner = 3 * np.eye(3, dtype=int)[hidden]
    viewer.dims.set_point([1, 2, 3], image.data_to_world(corner))
    segment(image=image, use="Segments of a scene")
    layer = viewer.layers[-1]
    expected = msseg.segment(stack.take(3, hidden), mean_size=200).labels
    assert np.array_equal(layer.data, np.expand_dims(expected, hidden))
    at = np.array([5, 6, 7])
    assert layer.data_to_world(at) == pytest.approx(image.data_to_world(corner + at))


def test_a_3d_view_has_no_slice_to_segment(viewer, segment):
    viewer.add_image(np.zeros((5, 8, 8)))
    viewer.dims.ndisplay = 3
    assert segment().message.value.startswith("No slice is shown")
    assert len(viewer.layers) == 1


def test_a_wrong_value_is_told_in_the_panel(viewer, segment):
    viewer.add_image(IMAGE)
    assert "many" in segment(use="Regions of a photograph", amount="many").message.value
    assert len(viewer.layers) == 1

"""The page, as a user works it in a browser."""

import contextlib
import csv
import io
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from playwright.sync_api import expect
from scenes import ROOT, SAMPLES, sample, shapes
from tiling import scene, small_tiles

import msseg
from msseg.viewers import page_data


def card_names(page):
    return page.locator(".card h2").all_text_contents()


def open_result(page, name):
    page.get_by_role("heading", name=name, exact=True).click()
    # Until the view shows, it holds the facts of the result that was open before.
    expect(page.locator("#detail")).to_be_visible()
    expect(page.locator("#facts")).to_contain_text("pixels")
    wait_for_paint(page)


def wait_for_paint(page):
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


def on_screen(page, shape, x, y):
    """Return where a pixel is while the image is fitted to the stage."""
    box = page.locator("#stage").bounding_box()
    zoom = min(box["width"] / shape[1], box["height"] / shape[0])
    return (
        box["x"] + box["width"] / 2 + (x + 0.5 - shape[1] / 2) * zoom,
        box["y"] + box["height"] / 2 + (y + 0.5 - shape[0] / 2) * zoom,
    )


def read_at(page, place):
    """Point at a place on the screen, and return the rows of the panel."""
    page.mouse.move(*place)
    return panel(page)


def panel(page):
    texts = page.evaluate("[...measurements.children].map((cell) => cell.textContent)")
    return dict(zip(texts[::2], texts[1::2], strict=True))


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def table_rows(name):
    with open(f"msseg-out/{name}.table.csv", newline="") as file:
        return [{key: float(cell) for key, cell in row.items()} for row in csv.DictReader(file)]


def assert_shows(shown, row):
    assert {name: float(shown[name]) for name in row} == pytest.approx(row, rel=1e-5, nan_ok=True)


def screenshot(page):
    wait_for_paint(page)
    return np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB")).astype(int)


def some_pixels(shape, count=6):
    """Return some pixels, clear of the buttons at the top."""
    return np.random.default_rng(0).integers((0, shape[0] // 8), shape[::-1], (count, 2)).tolist()


@pytest.mark.parametrize("along", ["z", "t"])
def test_the_slider_goes_through_a_stack(run, visit, along):
    stack = np.array([np.roll(shapes()[0], 9 * k, axis=1) for k in range(5)])
    tifffile.imwrite("a.tif", stack)
    run("segment", "a.tif", "--along", along, "--mean-size", 4000, "-j", 1)
    labels, page = tifffile.imread("msseg-out/a.labels.tif"), visit()
    open_result(page, "a")
    for index in (2, 3, 0):
        if index == 3:
            page.keyboard.press("ArrowUp")
        elif index == 0:
            page.locator("#slice").fill("0")
        expect(page.locator("#slice-name")).to_have_text(f"{along} = {index}")
        for x, y in some_pixels(labels.shape[1:]):
            shown = read_at(page, on_screen(page, labels.shape[1:], x, y))
            in_label = labels == labels[index, y, x]
            assert int(shown["label"]) == labels[index, y, x]
            name, size = (
                ("volume", in_label.sum()) if along == "z" else ("area", in_label[index].sum())
            )
            assert int(shown[name]) == size


def test_the_sheet_counts_sorts_and_searches(run, visit):
    Path("in/deep").mkdir(parents=True)
    Image.fromarray(shapes()[0]).save("in/a10.png")
    Image.fromarray(shapes(noise=0)[0][:20, :40]).save("in/deep/sky.png")
    frames = [Image.fromarray(shapes()[0][:, :50])] * 2
    frames[0].save("in/a9.tif", save_all=True, append_images=frames[1:])
    Path("in/broken.png").write_text("no image")
    run("segment", "in", "--regions", "auto", "-j", 1)
    page = visit()
    assert card_names(page) == ["a9", "a10", "broken", "deep/sky"]
    assert page.inner_text("#summary") == "4 images, 1 with notices, 1 failed"
    assert page.locator(".card .muted").all_text_contents() == [
        "3 regions",
        "4 regions",
        "",
        "1 region",
    ]
    assert "in/broken.png" in page.inner_text("p.failure")
    assert "frame" in page.inner_text("p.notice")
    page.wait_for_function("[...document.images].every((each) => each.naturalWidth)")
    for order, first in (("problems", "broken"), ("most", "a10"), ("fewest", "deep/sky")):
        page.select_option("#order", order)
        assert card_names(page)[0] == first
    for query in ("deep/sky.png", "in/deep", "../in/deep", f"{Path('in/deep').resolve()}/"):
        page.fill("#search", query)
        assert card_names(page) == ["deep/sky"]
    page.fill("#search", "a9.TIF")
    assert card_names(page) == ["a9"]
    page.fill("#search", str(Path("in/broken.png").resolve()))
    assert card_names(page) == ["broken"]
    page.fill("#search", "A")
    assert card_names(page) == ["a9", "a10"]
    open_result(page, "a9")
    page.focus("#layer")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#name")).to_have_text("a10")
    page.keyboard.press("Escape")
    expect(page.locator(".card:focus h2")).to_have_text("a10")
    open_result(page, "a9")
    page.press("#next", "Enter")
    expect(page.locator("#name:focus")).to_have_text("a10")


def test_the_pointer_reads_labels_measurements_and_bandwidths(run, visit):
    Image.fromarray(image := sample("coffee", (60, 40))).save("a.png")
    run("segment", "a.png", "-b", "xy=2:6:5 rgb=10:30:5", "--save", "confidence")
    result, page = msseg.load("msseg-out/a.json"), visit()
    open_result(page, "a")
    for x, y in some_pixels((40, 60)):
        shown, in_label = (
            read_at(page, on_screen(page, (40, 60), x, y)),
            result.labels == result.labels[y, x],
        )
        assert shown.pop("x, y") == f"{x}, {y}"
        expected = {
            "label": result.labels[y, x],
            "area": in_label.sum(),
            "centroid_x": in_label.nonzero()[1].mean(),
            "mean_g": image[in_label][:, 1].mean(),
            "std_b": image[in_label][:, 2].std(),
            "bandwidth y": result.bandwidths[y, x, 1],
            "bandwidth r": result.bandwidths[y, x, 2],
            "confidence x": result.confidence[y, x, 0],
        }
        assert {name: float(shown[name]) for name in expected} == pytest.approx(expected, rel=1e-3)


def test_a_click_pins_a_label_and_dims_the_rest(run, visit):
    run("segment", "scene.png", "--regions", 4, "-b", 10)
    labels, page = tifffile.imread("msseg-out/scene.labels.tif"), visit()
    open_result(page, "scene")
    here, there = (on_screen(page, labels.shape, *each) for each in [(20, 35), (70, 55)])
    before = screenshot(page)
    page.mouse.click(*here)
    shown = read_at(page, there)
    assert int(shown["label"]) == labels[35, 20] != labels[55, 70]
    assert [*shown][:5] == ["label", "area", "mean_r", "mean_g", "mean_b"]
    assert [shown[name] for name in shown if name.startswith("bandwidth")] == ["10"]
    after = screenshot(page)
    ratios = [after[int(y), int(x)].sum() / before[int(y), int(x)].sum() for x, y in (here, there)]
    assert ratios == pytest.approx([1, 0.5], abs=0.02)
    page.keyboard.press("Escape")
    assert int(read_at(page, (there[0] + 1, there[1]))["label"]) == labels[55, 70]


def test_keys_zoom_and_toggle_and_a_button_copies_the_command(run, visit):
    run("segment", "scene.png", "--regions", 4)
    page = visit()
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    open_result(page, "scene")
    x, y = on_screen(page, (64, 96), 17, 31)
    for step, (key, column) in enumerate([("+", 27), ("-", 17), ("+", 27), ("0", 17)]):
        page.keyboard.press(key)
        assert read_at(page, (x, y + step % 2))["x, y"] == f"{column}, 31"
    page.keyboard.press("o")
    expect(page.locator("#outlines")).not_to_be_checked()
    page.click("#copy")
    expect(page.locator("#copy")).to_have_text("Copied")
    assert page.evaluate("navigator.clipboard.readText()") == page.inner_text("#command")
    assert page.evaluate("command.scrollHeight <= command.clientHeight")


def test_layers_show_what_they_say(run, visit):
    run("segment", "scene.png", "--regions", 4, "-b", "xy=4:12:5 lab=5", "--domains", "xy,lab")
    (image, truth), result, page = shapes(noise=0), msseg.load("msseg-out/scene.json"), visit()
    open_result(page, "scene")

    def colours(layer):
        page.select_option("#layer", layer)
        shot, inner = screenshot(page), [(50, 10), (70, 55), (20, 35), (72, 20)]
        at = np.array([on_screen(page, truth.shape, *each) for each in inner]).astype(int)
        return shot[at[:, 1], at[:, 0]], tuple(np.transpose(inner)[::-1])

    shown, where = colours("Input")
    assert np.abs(shown - image[where]).max() < 12
    assert np.array_equal(colours("Segmented")[0], result.image[where])
    assert len(np.unique(colours("Labels")[0], axis=0)) == 4
    shown = colours("Bandwidth of x y, pixels")[0]
    for colour, width in zip(shown.tolist(), result.bandwidths[where][:, 0], strict=True):
        swatch = page.locator("#legend").get_by_text(f"{width:g}", exact=True)
        expect(swatch).to_have_css("border-top-color", f"rgb{tuple(colour)}")

    outlined = screenshot(page)
    page.uncheck("#outlines")
    left, top = on_screen(page, truth.shape, 0, 0)
    right, bottom = on_screen(page, truth.shape, 95, 63)
    rows, columns = (screenshot(page) != outlined).any(axis=2)[:, : int(right)].nonzero()
    y, x = (rows - top) / (bottom - top) * 63, (columns - left) / (right - left) * 95
    around = [
        result.labels[(y + down).round().astype(int), (x + across).round().astype(int)]
        for down in (-0.3, 0.3)
        for across in (-0.3, 0.3)
    ]
    assert len(rows) > 1000
    assert np.ptp(around, axis=0).all()


def test_zooming_keeps_the_pixel_under_the_pointer_and_dragging_carries_it(run, visit):
    run("segment", "scene.png", "-b", 20)
    page = visit()
    open_result(page, "scene")
    x, y = on_screen(page, (64, 96), 20, 30)
    page.mouse.move(x, y)
    page.mouse.wheel(0, -700)
    wait_for_paint(page)
    assert [read_at(page, (x + by, y))["x, y"] for by in (0, 6, 21)] == [
        "20, 30",
        "20, 30",
        "21, 30",
    ]
    page.mouse.down()
    page.mouse.move(x + 300, y - 100)
    page.mouse.up()
    assert read_at(page, (x + 301, y - 100))["x, y"] == "21, 30"
    page.click("#fit")
    assert read_at(page, (x + 1, y))["x, y"] == "20, 30"


@pytest.mark.parametrize(
    ("options", "stop"),
    [
        (["--regions", "auto", "--min-size", 20, "--mask", "it's a mask.png"], 11),
        (["--save", "hierarchy"], 5),  # well below the saved clusters, whose stop has no command
        (["--mean-size", 60, "--bands", "3,1"], 11),
    ],
)
def test_the_sliders_command_gives_the_sliders_cut(run, visit, options, stop):
    Image.fromarray(image := sample("astronaut", (120, 100))).save("a $HOME.png")
    Image.fromarray(np.indices((100, 120))[1] != 3).save("it's a mask.png")
    run("segment", "a $HOME.png", *options)
    page = visit()
    open_result(page, "a $HOME")
    page.locator("#cut").fill(str(stop))
    shown = [
        read_at(page, on_screen(page, (100, 120), *each)) for each in some_pixels((100, 120), 12)
    ]
    program, *words = shlex.split(page.inner_text("#command"))
    with contextlib.chdir("msseg-out"):
        assert (program, run(*words).exit_code) == ("msseg", 0)
    labels = tifffile.imread("msseg-out/a $HOME.labels.tif")
    assert page.inner_text("#cut-count") == (
        f"Mean size {round(labels.size / labels.max()):,}: {labels.max()} segments"
        if "--mean-size" in options
        else f"Cut into {labels.max()}"
    )
    for (x, y), read in zip(some_pixels((100, 120), 12), shown, strict=True):
        in_label = labels == labels[y, x]
        expected = (
            labels[y, x],
            in_label.sum(),
            in_label.nonzero()[0].max(),
            image[in_label][:, 0].mean(),
        )
        found = [float(read[name]) for name in ("label", "area", "y_max", "mean_r")]
        assert found == pytest.approx(expected, rel=1e-3)


def test_every_saved_format_opens_without_its_input(visit):
    shutil.copytree(ROOT / "tests/saved", "saved")
    page, records = visit("saved"), sorted(Path("saved").glob("*/*.json"))
    assert len(card_names(page)) == len(records) > 2
    for path in records:
        result = msseg.load(path)
        open_result(page, path.relative_to("saved").with_suffix("").as_posix())
        assert "The input is not shown" in page.inner_text("#remarks")
        labels = result.labels
        plane, size = (labels, "area") if labels.ndim == 2 else (labels[len(labels) // 2], "volume")
        if result.settings["along"] == "t":
            labels, size = plane, "area"
        if result.settings["cells"]:
            labels, plane, size = result.grown, result.grown, "cell_area"
        for x, y in some_pixels(plane.shape):
            shown = read_at(page, on_screen(page, plane.shape, x, y))
            assert shown["label"] == str(plane[y, x] or "none")
            if plane[y, x]:
                assert int(shown[size]) == (labels == plane[y, x]).sum()
        if page.is_visible("#cut"):
            page.locator("#cut").fill("1")
            with contextlib.chdir("saved"):
                exec(page.inner_text("#command"), defined := {})
            cut = defined["result"]
            assert re.search(rf"(into|:) {cut.clusters}\b", page.inner_text("#cut-count"))
        page.go_back()


@pytest.mark.parametrize("extras", [[], ["table"]])
@pytest.mark.parametrize("side", [128, 1024], ids=["tiled", "whole"])
def test_a_large_result_is_shown_reduced(visit, monkeypatch, extras, side):
    monkeypatch.setattr(page_data, "MAX_PIXELS", 3750)
    values = scene()[:150, :200]
    tifffile.imwrite(
        "a.tif", values, photometric="minisblack", planarconfig="contig", tile=(32, 32)
    )
    with small_tiles(side) if side == 128 else contextlib.nullcontext():
        labels = msseg.load(msseg.segment_file("a.tif", "out", mean_size=300, save=extras)).labels
        page = visit("out")
    open_result(page, "a")
    estimated = side == 128 and not extras
    ending = "; measurements are estimates." if estimated else "."
    assert page.inner_text("#remarks") == f"Shown 3 times smaller{ending}"
    for x, y in some_pixels((50, 67)):
        shown, in_label = (
            read_at(page, on_screen(page, (50, 67), x, y)),
            labels == labels[3 * y, 3 * x],
        )
        assert shown["x, y"] == f"{3 * x}, {3 * y}"
        assert [int(shown["label"]), int(shown["area"])] == [labels[3 * y, 3 * x], in_label.sum()]
        assert float(shown["mean_c2"]) == pytest.approx(
            values[in_label][:, 1].mean(), rel=0.02 if estimated else 1e-4
        )


def test_objects_show_their_table_and_no_label_between_them(run, visit):
    run("segment", SAMPLES / "nuclei/field-1.tif", "--objects", "auto", "--save", "table")
    labels, page = tifffile.imread("msseg-out/field-1.labels.tif"), visit()
    open_result(page, "field-1")
    row = max(table_rows("field-1"), key=lambda row: row["area"])
    centre = [round(row[f"centroid_{axis}"]) for axis in "xy"]
    assert_shows(read_at(page, on_screen(page, labels.shape, *centre)), row)
    background = np.argwhere(labels == 0)[labels.size // 3]
    assert read_at(page, on_screen(page, labels.shape, *background[::-1]))["label"] == "none"


def test_names_stay_text(run, visit):
    band, name = "</script><img src=x onerror=throw(1)>", "<!--<img src=x> #1 100% &amp; 'é\" "
    channels = {"axes": "CYX", "Channel": {"Name": [band, "__proto__"]}}
    tifffile.imwrite(f"{name}.ome.tif", np.moveaxis(shapes()[0][..., :2], 2, 0), metadata=channels)
    Path("<b>bad.png").write_text("no image")
    run("segment", f"{name}.ome.tif", "<b>bad.png", "--regions", 4, "-j", 1)
    page = visit()
    assert sorted(card_names(page)) == [f"{name}.ome", "<b>bad"]
    open_result(page, f"{name}.ome")
    assert f"mean_{band}" in read_at(page, on_screen(page, (64, 96), 5, 5))
    assert page.locator("b, img:not(.card > img)").count() == 0
    page.get_by_role("link", name="json").click()
    assert json.loads(page.inner_text("pre"))["band_names"][0] == band


def test_a_phone_shows_true_colours_and_the_layers_value_first(run, visit):
    shutil.copy("scene.png", (name := "long" * 30) + ".png")
    options = "-b", "xy=4:12:5 lab=5", "--domains", "xy,lab", "--save", "table"
    run("segment", f"{name}.png", "--regions", 4, *options)
    result = msseg.load(f"msseg-out/{name}.json")
    page, fits = visit(), "document.documentElement.scrollWidth <= innerWidth"
    page.set_viewport_size({"width": 360, "height": 640})
    assert page.evaluate(fits)
    open_result(page, name)
    assert page.evaluate(fits)
    page.select_option("#layer", "Bandwidth of x y, pixels")
    x, y = map(int, on_screen(page, (64, 96), 70, 55))
    before = screenshot(page)[y, x]
    page.mouse.click(*on_screen(page, (64, 96), 20, 35))
    assert np.array_equal(screenshot(page)[y, x], before)
    width = f"{result.bandwidths[35, 20, 0]:g}"
    assert next(iter(panel(page).items())) == ("bandwidth x y", width)
    assert page.inner_text("#readout").startswith(f"bandwidth x y: {width} ")
    for size in ({"width": 360, "height": 640}, {"width": 1280, "height": 500}):
        page.set_viewport_size(size)
        expect(page.locator("#copy")).to_be_in_viewport(ratio=1)


@pytest.mark.parametrize("along", ["z", "t"])
def test_a_pin_keeps_its_row_of_the_table_through_a_stack_and_a_reload(run, visit, along):
    stack = np.full((5, 40, 60), 20, np.uint8)
    stack[2, 10:30, 10:30] = stack[3, 12:30, 10:30] = 220
    tifffile.imwrite("a.tif", stack)
    run("segment", "a.tif", "--along", along, "--mean-size", 6000, "--save", "table", "-j", 1)
    label, page = tifffile.imread("msseg-out/a.labels.tif")[2, 20, 20], visit()
    rows = [row for row in table_rows("a") if row["label"] == label]
    open_result(page, "a")
    page.mouse.click(*on_screen(page, (40, 60), 20, 10))
    assert_shows(panel(page), rows[0])
    press(page, "PageUp")
    expect(page.locator("#slice-name")).to_have_text(f"{along} = 3")
    assert_shows(panel(page), rows[-1])
    press(page, "PageUp")
    del rows[0]["label"]
    for _ in range(2):
        expect(page.locator("#slice-name")).to_have_text(f"{along} = 4")
        assert panel(page)["label"] == f"{label}, not in this slice"
        assert_shows(panel(page), rows[0])
        page.reload()
    expect(page.locator("#slice")).to_be_visible()
    page.locator("#layer").press("ArrowDown")
    expect(page).to_have_url(re.compile(r"slice=4&layer="))


def test_the_keyboard_alone_reads_pins_and_pans(run, visit):
    for band in (1, 2):
        Image.fromarray(shapes()[0][..., band]).save(f"a_B{band}.png")
    run("segment", "a_B1.png", "a_B2.png", "--stack", "--mean-size", 1500, "--save", "table")
    labels, page = tifffile.imread("msseg-out/a.labels.tif"), visit()
    page.fill("#search", "a_B2.png")
    press(page, "Tab", "Tab", "Enter")
    expect(page.locator("#facts")).to_contain_text("pixels")
    press(page, "Tab", "ArrowUp")
    x, y = map(int, panel(page)["x, y"].split(","))
    press(page, "ArrowRight", "ArrowDown", "ArrowDown")
    assert panel(page)["x, y"] == f"{x + 1}, {y + 2}"
    press(page, "+", *["Shift+ArrowLeft"] * 8, "Enter", "Shift+ArrowUp")
    assert panel(page)["x, y"] == f"0, {y + 2}"
    expect(page.locator("#crosshair")).to_be_in_viewport(ratio=1)
    row = table_rows("a")[labels[y + 2, 0] - 1]
    assert_shows(panel(page), {name: row[name] for name in row if not name.endswith(("c1", "c2"))})
    press(page, "Escape", "Escape")
    expect(page.locator(".card")).to_be_focused()


def test_tabbing_to_the_image_leaves_it_where_it_is(run, visit):
    run("segment", "scene.png", "--regions", 4)
    page = visit()
    open_result(page, "scene")
    page.mouse.move(*on_screen(page, (64, 96), 2, 30))
    press(page, "+", "+", "Tab")
    x, y = map(int, panel(page)["x, y"].split(","))
    assert (x, y) == pytest.approx((48, 32), abs=1)


def test_back_finds_the_last_of_many_quick_changes(run, visit):
    run("segment", "scene.png", "--regions", 4)
    page = visit()
    # In one script, so that there is no pause before the click.
    page.evaluate("""() => {
        for (const letter of "scene".padStart(100)) {
            search.value += letter;
            search.dispatchEvent(new Event("input"));
        }
        document.querySelector(".card").click();
    }""")
    expect(page.locator("#name")).to_have_text("scene")
    page.go_back()
    expect(page.locator(".card")).to_be_focused()
    assert page.input_value("#search").strip() == "scene"


def test_the_url_keeps_the_state(run, visit):
    for name in ("a1", "a2", "b"):
        shutil.copy("scene.png", f"{name}.png")
    run("segment", "a1.png", "b.png", "--regions", 2, "-j", 1)
    run("segment", "a2.png", "--regions", 4)
    page = visit()
    page.fill("#search", "a")
    page.select_option("#order", "most")
    open_result(page, "a2")
    page.select_option("#layer", "Labels")
    page.locator("#cut").fill("2")
    place = on_screen(page, (64, 96), 17, 31)
    press(page, "o", "+")
    page.mouse.click(*place)
    before, rows = screenshot(page)[:, :500], panel(page)
    page.get_by_role("link", name="overview.png").click()
    page.go_back()
    page.reload()
    expect(page.locator("#cut-count")).to_have_text("Cut into 3")
    assert np.array_equal(screenshot(page)[:, :500], before)
    assert panel(page) == rows

    page.click("#all")
    page.reload()
    assert (page.input_value("#search"), page.input_value("#order")) == ("a", "most")
    assert card_names(page) == ["a2", "a1"]
    open_result(page, "a1")
    assert (page.input_value("#layer"), read_at(page, (place[0], place[1] + 1))["x, y"]) == (
        "Labels",
        "17, 31",
    )
    page.goto(page.url.partition("#")[0] + "#b?order=%&view=1,x&pin=-3&cut=0&layer=none")
    expect(page.locator("#name")).to_have_text("b")
    expect(page.locator("#cut-count")).to_have_text("Cut into 2")


def test_the_slider_has_a_stop_for_saved_clusters(run, visit):
    run("segment", "scene.png", "-b", 20, "--save", "hierarchy,table")
    result, page = msseg.load("msseg-out/scene.json"), visit()
    open_result(page, "scene")
    saved = page.input_value("#cut")
    for stop, caption in (("0", "Cut into 1"), (saved, f"{result.clusters} clusters")):
        page.locator("#cut").fill(stop)
        assert page.inner_text("#cut-count") == caption
        assert page.is_visible("#copy") == (stop != saved)
    shown = read_at(page, on_screen(page, (64, 96), 20, 35))
    assert_shows(shown, table_rows("scene")[result.labels[35, 20] - 1])


def test_a_page_that_was_rebuilt_asks_for_a_reload(run, visit):
    run("segment", "scene.png", "--regions", 2)
    page = visit()
    run("segment", "scene.png", "--regions", 3)
    run("view", "--no-open")
    page.click(".card")
    page.get_by_role("button", name="Reload the page").click()
    expect(page.locator("#cut-count")).to_have_text("Cut into 3")
    expect(page.locator("#stale")).to_be_hidden()

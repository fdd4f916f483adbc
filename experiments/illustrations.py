"""Redraw the manual's images in docs/images."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

import msseg
from experiments import drawn_cells, drawn_scenes, motion, stacks
from experiments.images import ROOT, SAMPLES, SCENE, agreement, read_folder, with_noise
from experiments.plates import plate
from msseg.results.drawing import label_colours

IMAGES = ROOT / "docs" / "images"


def automatic_bandwidths(image: np.ndarray) -> None:
    clean, rows = msseg.segment(image).labels, []
    spoilt = {"dim": image / 4, "hazy": 170 + image * 0.3, "noisy": with_noise(image, 30)}
    for name, loaded in spoilt.items():
        loaded = np.rint(loaded).astype(np.uint8)
        rows.append([(name, loaded)])
        for bandwidths in ("10:30:9", "auto"):
            result = msseg.segment(loaded, bandwidths=bandwidths)
            title = bandwidths
            facts = f"{result.clusters} clusters, agreement {agreement(result.labels, clean):.2f}"
            rows[-1].append((f"{title}\n{facts}", result.image))
    plate(IMAGES / "auto.png", "The report's bandwidths against auto", rows)


def faint_and_rough() -> tuple[np.ndarray, np.ndarray]:
    """Return bands of near colours with little grain above those of far ones with much."""
    random = np.random.default_rng(0)
    rows, columns = np.indices((160, 240))
    rough, band = rows >= 80, np.clip(columns + 6 * np.sin(rows / 9), 0, 239).astype(int) // 48
    steps = np.array([(1, 0, -1), (-1, 1, 0), (0, -1, 1), (1, 1, -1), (-1, 0, 1)])[band]
    reach, grain = (np.where(rough, *pair)[..., None] for pair in ((85, 4), (26, 1)))
    image = 128 + reach * steps + grain * random.normal(size=steps.shape)
    return image.round().clip(0, 255).astype(np.uint8), band + 5 * rough


def selected_and_fixed(photograph: np.ndarray) -> None:
    image, truth = faint_and_rough()
    scales = "2,3,4,6,8,11,15,20,26"
    runs = {
        "fixed at 4": {"bandwidths": "xy=24 rgb=4"},
        "fixed at 8, the best": {"bandwidths": "xy=24 rgb=8"},
        "report, 2 to 26": {"bandwidths": f"xy=24 rgb={scales}"},
        "steady, 2 to 26": {"bandwidths": f"xy=24 rgb={scales}", "selection": "steady"},
    }
    rows = [[("two grains", image)], [("a photograph", photograph)]]
    for name, options in runs.items():
        result = msseg.segment(image, domains="xy,rgb", **options)
        facts = f"{result.clusters} clusters, agreement {agreement(result.labels, truth):.2f}"
        rows[0].append((f"{name}\n{facts}", label_colours(result.labels)))
    runs = {
        "fixed at 15": {"bandwidths": 15},
        "fixed at 20": {"bandwidths": 20},
        "report, 10 to 30": {"bandwidths": "10:30:9"},
        "steady, 10 to 30": {"bandwidths": "10:30:9", "selection": "steady"},
    }
    for name, options in runs.items():
        result = msseg.segment(photograph, **options)
        rows[1].append((f"{name}\n{result.clusters} clusters", result.image))
    plate(IMAGES / "selection.png", "Fixed against selected bandwidths", rows)


def saved_image(result: msseg.Result, kind: str) -> Image.Image:
    with tempfile.TemporaryDirectory() as folder:
        selects = kind == "overview" and not result.settings["objects"]
        result.save(folder, "it", ["confidence" if selects else "boundaries"])
        return Image.open(Path(folder, f"it.{kind}.png")).copy()


def four_uses() -> None:
    uses = {
        "report": (SAMPLES / "coffee.png", {"bandwidths": "10:30:9"}),
        "regions": (SAMPLES / "astronaut.png", {"regions": "auto"}),
        "segments": (SCENE, {"bands": "3,2,1", "mean_size": 200}),
        "objects": (SAMPLES / "nuclei/field-3.tif", {"objects": "auto"}),
    }
    for name, (source, options) in uses.items():
        kind = "segmented" if name == "report" else "boundaries"
        image = saved_image(msseg.segment(source, **options), kind)
        small = ImageOps.fit(image, (360, 240), centering=(0.5, 0.1))
        small.save(IMAGES / f"use-{name}.jpg", quality=88, subsampling=0)


def outlined_plate(folder: str, name: str, **options: Any) -> None:
    paths = sorted((SAMPLES / folder).glob("*.tif"))
    fields = [msseg.segment(path, objects="auto", **options) for path in paths]
    outlined = [np.asarray(saved_image(field, "boundaries")) for field in fields]
    row = np.hstack(
        [np.pad(each, ((0, 0), (2, 2), (0, 0)), constant_values=255) for each in outlined]
    )
    Image.fromarray(row).save(IMAGES / name, quality=90, subsampling=0)


def main() -> None:
    images = read_folder(SAMPLES)
    drawn_scenes.write_samples()
    drawn_cells.write_plate(SAMPLES / "cells")
    drawn_cells.write_foci(SAMPLES / "foci")
    four_uses()
    automatic_bandwidths(images["coffee.png"])
    selected_and_fixed(images["coffee.png"])
    overview = saved_image(msseg.segment(images["coffee.png"], selection="steady"), "overview")
    overview.save(IMAGES / "overview.jpg", quality=85)
    outlined = []
    for name in ("astronaut.png", "coffee.png", "rocket.png"):
        image = saved_image(msseg.segment(images[name], regions="auto"), "boundaries")
        outlined.append(np.asarray(image.resize((image.width * 321 // image.height, 321))))
    Image.fromarray(np.hstack(outlined)).save(IMAGES / "regions.jpg", quality=85, subsampling=0)
    scene = msseg.segment(SCENE, bands="3,2,1", mean_size=200)
    both = [np.asarray(saved_image(scene, kind)) for kind in ("boundaries", "segmented")]
    Image.fromarray(np.hstack(both)).save(IMAGES / "scene.jpg", quality=90, subsampling=0)
    outlined_plate("nuclei", "objects.jpg")
    outlined_plate("cells", "cells.jpg", cells="membrane")
    stacks.illustrate()
    volume = msseg.segment(SAMPLES / "stack/drawn-nuclei.tif", along="z", objects="auto")
    saved_image(volume, "overview").save(IMAGES / "volume.jpg", quality=85, subsampling=0)
    motion.main()


if __name__ == "__main__":
    main()

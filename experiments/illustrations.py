"""Redraw the manual's pictures in docs/images."""

import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import msseg
from experiments import motion
from experiments.pictures import ROOT, SAMPLES, SCENE, agreement, read_folder, with_noise
from experiments.plates import plate

IMAGES = ROOT / "docs" / "images"


def automatic_bandwidths(image: np.ndarray) -> None:
    clean, rows = msseg.segment(image).labels, []
    spoilt = {"dim": image / 4, "hazy": 170 + image * 0.3, "noisy": with_noise(image, 30)}
    for name, picture in spoilt.items():
        picture = np.rint(picture).astype(np.uint8)
        rows.append([(name, picture)])
        for bandwidths in ("10:30:9", "auto"):
            result = msseg.segment(picture, bandwidths=bandwidths)
            title = bandwidths
            facts = f"{result.clusters} clusters, agreement {agreement(result.labels, clean):.2f}"
            rows[-1].append((f"{title}\n{facts}", result.image))
    plate(IMAGES / "auto.png", "The report's bandwidths against auto", rows)


def saved_picture(result: msseg.Result, kind: str) -> Image.Image:
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder, "it", ["boundaries"])
        return Image.open(Path(folder, f"it.{kind}.png")).copy()


def main() -> None:
    pictures = read_folder(SAMPLES)
    automatic_bandwidths(pictures["coffee.png"])
    overview = saved_picture(msseg.segment(pictures["coffee.png"]), "overview")
    overview.save(IMAGES / "overview.jpg", quality=85)
    outlined = []
    for name in ("astronaut.png", "coffee.png", "rocket.png"):
        picture = saved_picture(msseg.segment(pictures[name], regions="auto"), "boundaries")
        outlined.append(np.asarray(picture.resize((picture.width * 321 // picture.height, 321))))
    Image.fromarray(np.hstack(outlined)).save(IMAGES / "regions.jpg", quality=85, subsampling=0)
    scene = msseg.segment(SCENE, bands="3,2,1", mean_size=200)
    both = [np.asarray(saved_picture(scene, kind)) for kind in ("boundaries", "segmented")]
    Image.fromarray(np.hstack(both)).save(IMAGES / "scene.jpg", quality=90, subsampling=0)
    fields = [msseg.segment(path, objects="auto") for path in sorted(SAMPLES.glob("nuclei/*.tif"))]
    outlined = [np.asarray(saved_picture(field, "boundaries")) for field in fields]
    row = np.hstack(
        [np.pad(each, ((0, 0), (2, 2), (0, 0)), constant_values=255) for each in outlined]
    )
    Image.fromarray(row).save(IMAGES / "objects.jpg", quality=90, subsampling=0)
    motion.main()


if __name__ == "__main__":
    main()

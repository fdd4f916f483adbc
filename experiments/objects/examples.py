"""Images with outlined objects, as the network is trained on them and scored."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage

from msseg.image.bands import Layers, plain_bands
from msseg.image.samples import image_from_layers
from msseg.segmenters.objects.inputs import Contrast, object_stretch, plane_signal

_SLICE_DEPTH = 2.3  # of the stacks, in pixels


class Example(NamedTuple):
    plane: np.ndarray  # on which the objects are bright
    labels: np.ndarray
    has_dark_objects: bool = False  # so that its negative is no example of an empty field


def read_split(folders: list[Path], split: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield the name, values and labels of each image or stack. A name starts with its kind."""
    for folder in folders:
        if not (paths := sorted((folder / split / "images").glob("*.*"))):
            raise SystemExit(f"{folder / split / 'images'}: holds no images")
        for path in paths:
            labels = _read(next((folder / split / "labels").glob(f"{path.stem}.*")))
            yield path.stem, _read(path), labels.astype(np.int32)


def kind_of(name: str) -> str:
    return name.split("-")[0]


def examples_of(image: np.ndarray, labels: np.ndarray) -> Iterator[Example]:
    if labels.ndim == 3:
        yield from _sections(image, labels)
        return
    plane, inside = stretched(image), labels > 0
    around = ndimage.binary_dilation(inside, iterations=10) & ~inside
    is_dark = plane[inside].mean() < plane[around].mean()
    yield Example(stretched(image, "dark") if is_dark else plane, labels)


def stretched(image: np.ndarray, polarity: str = "bright") -> np.ndarray:
    """Return the plane that msseg makes of an image."""
    samples = np.atleast_3d(image)
    bands = plain_bands(samples.shape[2])
    loaded = image_from_layers(Layers(samples, bands, ()), range(len(bands)), None)
    return plane_signal(
        loaded.with_norm(object_stretch(loaded.statistics(), loaded.is_colour)), Contrast(polarity)
    ).weighted


def stretched_stack(stack: np.ndarray) -> np.ndarray:
    return stretched(np.vstack(stack)).reshape(stack.shape)


def _read(path: Path) -> np.ndarray:
    return tifffile.imread(path) if path.suffix == ".tif" else np.array(Image.open(path))


def _sections(stack: np.ndarray, labels: np.ndarray) -> Iterator[Example]:
    """Cut a stack of cubic voxels in all three directions."""
    stack = ndimage.zoom(stretched_stack(stack), (_SLICE_DEPTH, 1, 1), order=1)
    labels = ndimage.zoom(labels, (_SLICE_DEPTH, 1, 1), order=0)
    for axis in range(3):
        for index in range(0, labels.shape[axis], 3):
            if (section := labels.take(index, axis)).any():
                yield Example(stack.take(index, axis), section)

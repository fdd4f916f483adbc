"""Tell the kinds of input apart. Light to import."""

import os
from typing import Any


def is_path(image: Any) -> bool:
    return isinstance(image, str | os.PathLike)


def is_stack(image: Any) -> bool:
    """Tell whether an input is a list of files, which hold the bands of one picture."""
    return isinstance(image, list | tuple) and len(image) > 0 and all(map(is_path, image))


def is_dataset(image: Any) -> bool:
    """Tell whether an input is one that rasterio has opened."""
    return hasattr(type(image), "dataset_mask")


def is_zarr(path: str | os.PathLike[str]) -> bool:
    marks = ".zgroup", ".zarray", "zarr.json"
    return any(os.path.isfile(os.path.join(path, name)) for name in marks)


def is_picture_file(path: str | os.PathLike[str]) -> bool:
    """A Zarr folder counts as a file."""
    return os.path.isfile(path) or is_zarr(path)

"""Tell the kinds of input apart. Light to import."""

import os
from typing import Any

# The suffixes that a folder walk takes for images. Reading itself goes by content.
IMAGE_SUFFIXES: frozenset[str] = frozenset(
    {".png", ".apng", ".gif", ".webp", ".avif", ".heic", ".heif", ".hif", ".jxl"}
    | {".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"}
    | {".tif", ".tiff", ".btf", ".tf8", ".gtiff"}
    | {".jp2", ".j2k", ".j2c", ".jpc", ".jpf", ".jpx"}
    | {".pbm", ".pgm", ".ppm", ".pnm"}
    | {".bmp", ".tga", ".pcx", ".qoi"}
)

# The suffixes of microscopes' own formats, with the package that reads each.
MICROSCOPES = {
    ".czi": "czifile",
    ".nd2": "nd2",
    ".lif": "liffile",
    ".zarr": "zarr",
    ".svs": "tifffile",
    ".qptiff": "tifffile",
}

# The suffixes of notes, tables and sidecars, which a folder walk skips without a notice.
NO_IMAGES = frozenset(
    {".txt", ".md", ".log", ".html", ".py", ".ipynb", ".sh"}
    | {".csv", ".tsv", ".xls", ".xlsx", ".db"}
    | {".json", ".xml", ".yaml", ".yml", ".ini", ".xmp"}
    | {".geojson", ".gpkg", ".shp", ".shx", ".dbf", ".cpg"}
    | {".hdr", ".prj", ".ovr", ".msk", ".rpb", ".tab", ".wld", ".tfw", ".pgw", ".jgw", ".j2w"}
)

_ZARR_FILES = ".zgroup", ".zarray", "zarr.json"  # a Zarr folder holds one of these


def is_path(image: Any) -> bool:
    """Tell whether an input is the name of one file."""
    return isinstance(image, str | os.PathLike)


def is_stack(image: Any) -> bool:
    """Tell whether an input is a list of files, which hold the bands of one image."""
    return isinstance(image, list | tuple) and len(image) > 0 and all(map(is_path, image))


def is_dataset(image: Any) -> bool:
    """Tell whether an input is one that rasterio has opened."""
    return hasattr(type(image), "dataset_mask")


def is_zarr(path: str | os.PathLike[str]) -> bool:
    """Tell whether a path is a Zarr folder, of version 2 or 3."""
    return any(os.path.isfile(os.path.join(path, name)) for name in _ZARR_FILES)


def is_image_file(path: str | os.PathLike[str]) -> bool:
    """Tell whether a path can hold one image: it is a file, or a Zarr folder."""
    return os.path.isfile(path) or is_zarr(path)

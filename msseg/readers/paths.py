"""Tell the kinds of input apart, and put files in order. Light to import."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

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
    ".czi": "imagecodecs",
    ".nd2": "nd2",
    ".lif": "numpy",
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
_ZARR_CONTENT = re.compile(r"\.z(group|array|attrs)|zarr\.json|(c|\d+)(\.\d+)*")  # notes, chunks

# A decimal has one point. More make a date or a version, whose numbers each count alone.
_NUMBER = re.compile(r"((?<![\d.])\d+\.\d+(?!\.?\d)|\d+)")
_WHOLE_NUMBER = re.compile(r"(\d+)")
_SURE_MINUS = re.compile(r"[-_= (/\\]-$")  # a hyphen that follows another separator
_MAX_TYPED_FILES = 4  # so few in alphabetical order may have been typed that way on purpose

AnyPath = TypeVar("AnyPath", bound=str | os.PathLike[str])


@dataclass(frozen=True)
class Snapshot(os.PathLike):
    """An input whose frames are read in turn, so that it is not opened or walked for each."""

    path: Path
    sha256: str | None = None  # of a Zarr folder, which is taken to stay as it was

    def __fspath__(self) -> str:
        return str(self.path)

    def absolute(self) -> "Snapshot":
        """Return it with an absolute path."""
        return Snapshot(self.path.absolute(), self.sha256)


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


def zarr_files(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a Zarr folder's own files, without what file managers and others have left in it."""
    for folder, subfolders, names in os.walk(path):
        subfolders[:] = [name for name in subfolders if not name.startswith(".")]
        yield from (Path(folder, name) for name in filter(_ZARR_CONTENT.fullmatch, names))


def is_image_file(path: str | os.PathLike[str]) -> bool:
    """Tell whether a path can hold one image: it is a file, or a Zarr folder."""
    return os.path.isfile(path) or is_zarr(path)


def in_natural_order(paths: Iterable[AnyPath]) -> list[AnyPath]:
    """Sort files by the values of the numbers in their names, ignoring case: z-1, z0.5, Z2, z10.

    A hyphen before a number only separates, as in img-1, unless another name lacks it there.
    """
    paths = list(paths)
    # Texts and numbers alternate, from a text to a text.
    stems = [f"/{os.path.splitext(os.fsdecode(path))[0].casefold()}" for path in paths]
    names = list(map((_NUMBER if _has_decimals(stems) else _WHOLE_NUMBER).split, stems))
    texts = {(k, text.removesuffix("+")) for name in names for k, text in enumerate(name[:-1:2])}

    def key(name: list[str]) -> list[tuple[str, float]]:
        pairs = []
        for k, (text, number) in enumerate(zip(name[::2], name[1::2], strict=False)):
            value = float(number) if "." in number else int(number)
            # Between two numbers, as in 1-2, the text before the hyphen is empty, and so absent.
            if _SURE_MINUS.search(text) or (text.endswith("-") and (k, text[:-1]) in texts):
                text, value = text[:-1], -value
            pairs.append((text.removesuffix("+"), value))
        return [*pairs, (name[-1], -float("inf"))]

    order = sorted(range(len(paths)), key=lambda k: (key(names[k]), os.fsdecode(paths[k])))
    return [paths[k] for k in order]


def _has_decimals(names: list[str]) -> bool:
    """Tell whether points are decimal, as they are not in 2024.9, 2024.10 and 2024.11.

    Decimals are either padded to one length, or have no 0 at their end.
    """
    for numbers in itertools.zip_longest(*map(_NUMBER.findall, names), fillvalue=""):
        fractions = {number.partition(".")[2] for number in numbers}
        if "10" in fractions and not fractions.isdisjoint("123456789"):
            return False
    return True


def in_band_order(paths: Sequence[AnyPath]) -> list[AnyPath]:
    """Return the files of a stack as they were given, unless a shell's * has put B10 before B2."""
    names = list(map(os.fsdecode, paths))
    # Most locales sort by letters and digits alone.
    collated = [re.sub(r"[\W_]", "", name.casefold()) for name in names]
    is_alphabetical = names == sorted(names) or collated == sorted(collated)
    return (
        in_natural_order(paths) if is_alphabetical and len(paths) > _MAX_TYPED_FILES else [*paths]
    )

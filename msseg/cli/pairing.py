"""Pair the label maps in a folder with their ground truth in another. Light to import."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from enum import IntEnum, auto
from pathlib import Path
from typing import NamedTuple

from msseg.readers.paths import IMAGE_SUFFIXES, in_natural_order
from msseg.results.commit import SUFFIXES

# The endings of msseg's outputs that are not its label maps.
_OTHER_OUTPUTS = tuple(f".{suffix}" for suffix in SUFFIXES if not suffix.startswith("labels."))
# What people add to an image's name for its labels. Those of Cellpose's own output count last.
_TRUTH_WORDS = r"masks?|labels?|lbl|gt|(ground[-_]?)?truth|segmentation|annotations?"
_MARK = re.compile(rf"[-_. ](?:(?P<cellpose>cp_masks|seg)|{_TRUTH_WORDS})$", re.IGNORECASE)
_IMAGE_MARK = re.compile(r"[-_. ](img|image)$", re.IGNORECASE)
# The folders that keep one set's images apart from its labels.
_KIND_FOLDER = re.compile(rf"(?P<truth>{_TRUTH_WORDS})|images?|imgs?|raw", re.IGNORECASE)
_JPEG = ".jpg", ".jpeg"
_LABEL_SUFFIXES = IMAGE_SUFFIXES | {".npy"}


class _Rank(IntEnum):
    """How surely a file holds labels."""

    JPEG = auto()
    PLAIN = auto()
    IN_NAMED_FOLDER = auto()
    BY_CELLPOSE = auto()
    MARKED = auto()
    BSDS = auto()


class Pair(NamedTuple):
    """A label map with its truth, or with the reason why it has none."""

    labels: Path
    truth: Path | None
    problem: str = ""


class Pairing(NamedTuple):
    """The pairs of one of the files or folders that were given."""

    pairs: list[Pair]
    missing: list[Path]  # the truths that have no label map in that folder


class _File(NamedTuple):
    path: Path
    folders: tuple[str, ...]  # within the folder that was given
    name: str  # of its image
    rank: _Rank


def pair_files(labels: Sequence[Path], truth: Path) -> list[Pairing]:
    """Pair the label maps of each file or folder in `labels` with their truths."""
    all_maps = [_label_maps(given) for given in labels]
    if not truth.is_dir():
        return [Pairing([Pair(file.path, truth) for file in maps], []) for maps in all_maps]
    # An output folder may lie within the truth's, and its label maps are not their own truth.
    own = {os.path.realpath(file.path) for maps in all_maps for file in maps}
    files = _list(truth, _LABEL_SUFFIXES | {".mat"})
    truths = _best([file for file in files if os.path.realpath(file.path) not in own] or files)

    truths_by_name = _by_name(truths)
    pairings = []
    for given, maps in zip(labels, all_maps, strict=True):
        maps_by_name = _by_name(maps)
        pairs = [_pair(file, truths_by_name[file.name], maps_by_name[file.name]) for file in maps]
        paired = {pair.truth for pair in pairs}
        unclear = {file.name for file, pair in zip(maps, pairs, strict=True) if pair.problem}
        missing = [
            file.path
            for file in (truths if given.is_dir() else [])
            if file.path not in paired and file.name not in unclear
        ]
        pairings.append(Pairing(pairs, missing))
    return pairings


def _label_maps(given: Path) -> list[_File]:
    if not given.is_dir():
        return [_describe(given, given.parent)]
    files = _list(given, _LABEL_SUFFIXES)
    results = [file for file in files if file.path.stem.endswith(".labels")]
    # A folder of images and masks that was segmented whole has results of the masks too.
    names = {(file.folders, file.name) for file in results if not _is_result_of_mask(file)}
    results = [
        file
        for file in results
        if not _is_result_of_mask(file) or (file.folders, file.name) not in names
    ]
    return results or _best(files)


def _is_result_of_mask(file: _File) -> bool:
    return bool(_MARK.search(file.path.stem.removesuffix(".labels")))


def _list(folder: Path, suffixes: frozenset[str]) -> list[_File]:
    """Return the files under a folder that may hold labels."""
    return [
        _describe(path, folder)
        for path in in_natural_order(folder.rglob("*"))
        if path.suffix.lower() in suffixes
        and not path.name.endswith(_OTHER_OUTPUTS)
        and not (path.name.endswith(".labels.png") and path.with_suffix(".tif").exists())
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]


def _describe(path: Path, root: Path) -> _File:
    folders = path.relative_to(root).parts[:-1]
    name, ranks = path.stem, [_Rank.JPEG if path.suffix.lower() in _JPEG else _Rank.PLAIN]
    while mark := _MARK.search(name):
        name = name[: mark.start()]
        ranks.append(_Rank.BY_CELLPOSE if mark["cellpose"] else _Rank.MARKED)
    # A result keeps the .ome of a.ome.tif, and the .png of an a.png that has an a.jpg beside it.
    stem, inner_suffix = os.path.splitext(name)
    if inner_suffix.lower() in (".ome", *IMAGE_SUFFIXES):
        name = stem
    if any(kind and kind["truth"] for kind in map(_KIND_FOLDER.fullmatch, folders)):
        ranks.append(_Rank.IN_NAMED_FOLDER)
    if path.suffix.lower() == ".mat":
        ranks.append(_Rank.BSDS)
    return _File(path, folders, _IMAGE_MARK.sub("", name), max(ranks))


def _best(files: list[_File]) -> list[_File]:
    """Keep each image's likeliest labels. Where images lie beside theirs, none is taken for any."""

    def image(file: _File) -> tuple[str, ...]:
        return *(each for each in file.folders if not _KIND_FOLDER.fullmatch(each)), file.name

    best = {image(file): file.rank for file in sorted(files, key=lambda file: file.rank)}
    beaten = {(file.folders, file.rank) for file in files if file.rank < best[image(file)]}
    return [
        file
        for file in files
        if file.rank == best[image(file)]
        and (file.rank > _Rank.PLAIN or (file.folders, file.rank) not in beaten)
    ]


def _by_name(files: list[_File]) -> dict[str, list[_File]]:
    by_name = defaultdict(list)
    for file in files:
        by_name[file.name].append(file)
    return by_name


def _pair(file: _File, truths: list[_File], namesakes: list[_File]) -> Pair:
    """Pair a label map with the truth of its name whose folders are most like its own."""

    def likeness(one: _File, other: _File) -> tuple[bool, int]:
        return one.folders == other.folders, len(set(one.folders) & set(other.folders))

    # A truth belongs to the label maps that are nearest to it.
    owners = {}
    for truth in truths:
        nearest = max(likeness(truth, each) for each in namesakes)
        if likeness(truth, file) == nearest:
            owners[truth] = [each for each in namesakes if likeness(truth, each) == nearest]
    if not owners:
        return Pair(file.path, None, "TRUTH has no file of this name")

    def preference(truth: _File) -> tuple:
        return truth.rank > _Rank.PLAIN, likeness(truth, file), truth.rank

    best, *others = sorted(owners, key=preference, reverse=True)
    if others and preference(others[0]) == preference(best):
        return Pair(file.path, None, f"both {best.path} and {others[0].path} could be its truth")
    if rivals := [each.path for each in owners[best] if each != file]:
        return Pair(file.path, None, f"{best.path} could be its truth, or that of {rivals[0]}")
    return Pair(file.path, best.path)

"""From the files and folders on the command line to each picture's place in the output."""

import functools
import itertools
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path, PurePath
from typing import NamedTuple

from msseg.companions.sidecars import ENVI_SUFFIXES, envi_header
from msseg.options.settings import Settings
from msseg.reading.suffixes import PICTURE_SUFFIXES
from msseg.writing.folder import ignores_case
from msseg.writing.store import SUFFIXES, Place

_OWN_ENDINGS = tuple(f".{suffix}" for suffix in SUFFIXES)


class Item(NamedTuple):
    source: Path
    place: Place
    problem: str | None = None  # why it cannot be done
    stack: tuple[Path, ...] = ()  # the files of its bands, if there are several; `source` is one
    frame: int | None = None  # if it is one of all a file's frames
    settings: Settings | None = None  # in place of the run's, once measured with other pictures

    @property
    def input(self) -> Path | tuple[Path, ...]:
        return self.stack or self.source

    @property
    def title(self) -> str:
        """What messages call it."""
        more = f" and {len(self.stack) - 1} more" if self.stack else ""
        return f"{self.source}{more}" + ("" if self.frame is None else f", frame {self.frame}")


def find_pictures(inputs: Sequence[Path], out: Path, mask: Path | None) -> list[Item]:
    """Return the inputs' pictures, once each and in order, with places that do not clash."""
    shared_stems = functools.cache(_shared_stems)
    seen: set[Path] = set()
    found: list[tuple[Path, Item]] = []  # each with the folder that its place mirrors
    for given in inputs:
        root = given if os.path.isdir(given) else given.parent
        for source, problem in _walk(given, out, mask) if root == given else [(given, None)]:
            if (identity := Path(os.path.realpath(source.parent), source.name)) in seen:
                continue
            seen.add(identity)
            shared = source.stem.casefold() in shared_stems(source.parent)
            folder = out if source == root else out / source.parent.relative_to(root)
            place = Place(folder, source.name if shared else source.stem)
            found.append((Path(os.path.abspath(root)), Item(source, place, problem)))
    return _separate_roots(found, out)


def stacked(items: list[Item], out: Path) -> list[Item]:
    """Return pictures as the bands of one, named after what their names start with."""
    if len(items) == 1 or any(item.problem for item in items):
        return [item for item in items if item.problem] or items
    stems = [item.source.stem for item in items]
    shared = "".join(_common_start(re.findall(r"[-_. ]*[^-_. ]+", stem) for stem in stems))
    name = shared if shared and shared not in stems else f"{stems[0]}.stack"
    return [Item(items[0].source, Place(out, name), stack=tuple(item.source for item in items))]


def _common_start(lists: Iterable[list[str]]) -> list[str]:
    columns = zip(*lists, strict=False)
    return [each[0] for each in itertools.takewhile(lambda each: len(set(each)) == 1, columns)]


def _walk(folder: Path, out: Path, mask: Path | None) -> Iterator[tuple[Path, str | None]]:
    passed_over = {os.path.realpath(path) for path in (out, mask) if path}
    visited = {os.path.realpath(folder)}  # links to folders are followed, but not in circles
    errors: list[OSError] = []
    empty, others = True, []
    for parent, folders, files in os.walk(folder, onerror=errors.append, followlinks=True):
        candidates, folders[:] = sorted(name for name in folders if not name.startswith(".")), []
        for name in candidates:
            if (real := os.path.realpath(Path(parent, name))) not in visited | passed_over:
                visited.add(real)
                folders.append(name)
        for path in (Path(parent, name) for name in sorted(files) if _is_picture(name)):
            if os.path.realpath(path) not in passed_over:
                empty = False
                yield path, None
        others += [Path(parent, name) for name in sorted(files) if empty and name[0] != "."]
    # Beside pictures, a VRT is mostly their mosaic.
    for path in filter(_is_for_gdal, others if empty else ()):
        empty = False
        yield path, None
    for error in errors:
        yield Path(error.filename), str(error.strerror).lower()
    if empty and not errors:
        yield folder, "holds no files with a picture's extension, other than msseg's own"


def _is_picture(name: str) -> bool:
    known = os.path.splitext(name)[1].lower() in PICTURE_SUFFIXES
    return known and not name.startswith(".") and not name.endswith(_OWN_ENDINGS)


def _is_for_gdal(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix == ".vrt" or (suffix in ("", *ENVI_SUFFIXES) and bool(envi_header(str(path))))


def _shared_stems(folder: Path) -> set[str]:
    """Judged by the folder, not the command line, so that a shell loop gives the same names."""
    try:
        names = [Path(name.casefold()) for name in os.listdir(folder) if _is_picture(name)]
    except OSError:
        return set()
    stems = Counter(name.stem for name in names)
    shared = {stem for stem, count in stems.items() if count > 1}
    # a.png.jpg must not take the name that a.png gets for sharing its stem with a.jpg.
    return shared | {name.name for name in names if name.stem in shared}


def _separate_roots(found: list[tuple[Path, Item]], out: Path) -> list[Item]:
    """If pictures of different input folders would share a place, mirror those folders too."""
    roots, identity = defaultdict(set), _identity_in(out)
    for root, item in found:
        if not item.problem:
            roots[identity(item.place.record_path)].add(root)
    if all(len(each) == 1 for each in roots.values()):
        return [item for _, item in found]
    mirrors = mirrored({root for root, _ in found})
    items = []
    for root, item in found:
        folder = out / mirrors[root] / item.place.folder.relative_to(out)
        items.append(item._replace(place=item.place._replace(folder=folder)))
    return items


def mirrored(folders: Collection[PurePath]) -> dict[PurePath, PurePath]:
    """Return absolute folders without the start that they share. A drive becomes a folder."""
    parts = {
        folder: [*re.findall(r"\w[\w.$-]*", folder.drive), *folder.parts[1:]] for folder in folders
    }
    shared = len(_common_start(parts.values()))
    return {folder: PurePath(*names[shared:]) for folder, names in parts.items()}


def guard(items: list[Item], out: Path) -> list[Item]:
    """Mark the items whose files would overwrite an input or another item's files."""
    identity = _identity_in(out)
    inputs = {
        identity(os.path.realpath(path)): path
        for item in items
        for path in item.stack or [item.source]
    }
    owners: dict[str, Path] = {}
    guarded = []
    for item in items:
        real = item.place._replace(folder=Path(os.path.realpath(item.place.folder)))
        if item.problem is None:
            if hits := inputs.keys() & {identity(real.path(suffix)) for suffix in SUFFIXES}:
                hit = inputs[hits.pop()]
                problem = f"its result would overwrite the input {hit}; choose another --out"
                item = item._replace(problem=problem)
            elif (
                owner := owners.setdefault(identity(real.record_path), item.source)
            ) != item.source:
                item = item._replace(problem=f"would get the same name as {owner}; rename one")
        guarded.append(item)
    return guarded


def _identity_in(out: Path) -> Callable[[Path | str], str]:
    """Return what is equal for two paths that are one file on the output's disk."""
    if ignores_case(out):
        return lambda path: unicodedata.normalize("NFC", str(path)).casefold()
    return str

"""From the files and folders on the command line to each image's place in the output."""

import functools
import itertools
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path, PurePath

from msseg.extras import installed
from msseg.pipeline.job import Job
from msseg.pipeline.workers import Notify
from msseg.readers.paths import IMAGE_SUFFIXES, MICROSCOPES, NO_IMAGES, is_zarr
from msseg.readers.sidecars import ENVI_SUFFIXES, envi_header
from msseg.results.commit import SUFFIXES, Place
from msseg.results.folder import ignores_case

_OWN_ENDINGS = tuple(f".{suffix}" for suffix in SUFFIXES)
_MOST_NAMED = 6  # kinds of file


def find_images(
    inputs: Sequence[Path], out: Path, mask: Path | None = None, notice: Notify = lambda line: None
) -> list[Job]:
    """Return the inputs' images, once each and in order, with places that do not clash."""
    shared_stems = functools.cache(_shared_stems)
    seen: set[Path] = set()
    found: list[tuple[Path, Job]] = []  # each with the folder that its place mirrors
    for given in inputs:
        root = given if os.path.isdir(given) and not is_zarr(given) else given.parent
        for source, problem in (
            _walk(given, out, mask, notice) if root == given else [(given, None)]
        ):
            if (identity := Path(os.path.realpath(source.parent), source.name)) in seen:
                continue
            seen.add(identity)
            is_own = source.suffix.lower() in MICROSCOPES
            shared = source.stem.casefold() in shared_stems(source.parent, is_own)
            folder = out if source == root else out / source.parent.relative_to(root)
            place = Place(folder, source.name if shared else source.stem)
            found.append((Path(os.path.abspath(root)), Job(source, place, problem=problem)))
    return _separate_roots(found, out)


def stacked(jobs: list[Job], out: Path) -> list[Job]:
    """Return images as the bands of one, named after what their names start with."""
    if len(jobs) == 1 or any(job.problem for job in jobs):
        return [job for job in jobs if job.problem] or jobs
    stems = [job.path.stem for job in jobs]
    shared = "".join(_common_start(re.findall(r"[-_. ]*[^-_. ]+", stem) for stem in stems))
    name = shared if shared and shared not in stems else f"{stems[0]}.stack"
    return [Job(tuple(job.path for job in jobs), Place(out, name))]


def _common_start(lists: Iterable[list[str]]) -> list[str]:
    columns = zip(*lists, strict=False)
    return [each[0] for each in itertools.takewhile(lambda each: len(set(each)) == 1, columns)]


def _walk(
    folder: Path, out: Path, mask: Path | None, notice: Notify
) -> Iterator[tuple[Path, str | None]]:
    passed_over = {os.path.realpath(path) for path in (out, mask) if path}
    visited = {os.path.realpath(folder)}  # links to folders are followed, but not in circles
    errors: list[OSError] = []
    empty, others = True, []
    for parent, folders, files in os.walk(folder, onerror=errors.append, followlinks=True):
        candidates, folders[:] = sorted(name for name in folders if not name.startswith(".")), []
        for name in candidates:
            if is_zarr(Path(parent, name)):
                files.append(name)
            elif (real := os.path.realpath(Path(parent, name))) not in visited | passed_over:
                visited.add(real)
                folders.append(name)
        for path in (Path(parent, name) for name in sorted(files) if _is_taken(name)):
            if os.path.realpath(path) not in passed_over:
                empty = False
                yield path, None
        others += [Path(parent, name) for name in sorted(files) if _is_other(name)]
    # Beside images, a VRT is mostly their mosaic. Alone, a file that needs an extra says which.
    for path in list(filter(_needs_an_extra, others if empty else ())):
        empty = False
        others.remove(path)
        yield path, None
    if others := [path for path in others if os.path.realpath(path) not in passed_over]:
        kinds = {path.suffix.lower(): path.name for path in reversed(others)}
        notice(
            f"{folder}: passed over {len(others)} file{'s' * (len(others) > 1)} without a known"
            f" image's extension, such as {', '.join(sorted(kinds.values())[:_MOST_NAMED])};"
            " name one to try it"
        )
    for error in errors:
        yield Path(error.filename), str(error.strerror).lower()
    if empty and not errors:
        yield folder, "holds no files with an image's extension, other than msseg's own"


def _is_image(name: str) -> bool:
    known = os.path.splitext(name)[1].lower() in IMAGE_SUFFIXES
    return known and not name.startswith(".") and not name.endswith(_OWN_ENDINGS)


def _is_taken(name: str) -> bool:
    reader = MICROSCOPES.get(os.path.splitext(name)[1].lower())
    return _is_image(name) or bool(reader and installed(reader) and not name.startswith("."))


def _is_other(name: str) -> bool:
    """Tell whether a file that is not taken for an image might be one."""
    known = os.path.splitext(name)[1].lower() in IMAGE_SUFFIXES | NO_IMAGES
    return not (known or name.startswith(".") or _is_taken(name))


def _needs_an_extra(path: Path) -> bool:
    suffix = path.suffix.lower()
    is_envi = suffix in ("", *ENVI_SUFFIXES) and bool(envi_header(str(path)))
    return suffix in (".vrt", *MICROSCOPES) or is_envi


def _shared_stems(folder: Path, with_microscopes: bool) -> set[str]:
    """Judged by the folder, not the command line, so that a shell loop gives the same names."""
    try:
        counts = _is_taken if with_microscopes else _is_image
        names = [Path(name.casefold()) for name in os.listdir(folder) if counts(name)]
    except OSError:
        return set()
    stems = Counter(name.stem for name in names)
    shared = {stem for stem, count in stems.items() if count > 1}
    # a.png.jpg must not take the name that a.png gets for sharing its stem with a.jpg.
    return shared | {name.name for name in names if name.stem in shared}


def _separate_roots(found: list[tuple[Path, Job]], out: Path) -> list[Job]:
    """If images of different input folders would share a place, mirror those folders too."""
    roots, identity = defaultdict(set), _identity_in(out)
    for root, job in found:
        if not job.problem:
            roots[identity(job.place.record_path)].add(root)
    if all(len(each) == 1 for each in roots.values()):
        return [job for _, job in found]
    mirrors = mirrored({root for root, _ in found})
    jobs = []
    for root, job in found:
        folder = out / mirrors[root] / job.place.folder.relative_to(out)
        jobs.append(job._replace(place=job.place._replace(folder=folder)))
    return jobs


def mirrored(folders: Collection[PurePath]) -> dict[PurePath, PurePath]:
    """Return absolute folders without the start that they share. A drive becomes a folder."""
    parts = {
        folder: [*re.findall(r"\w[\w.$-]*", folder.drive), *folder.parts[1:]] for folder in folders
    }
    shared = len(_common_start(parts.values()))
    return {folder: PurePath(*names[shared:]) for folder, names in parts.items()}


def guard(jobs: list[Job], out: Path) -> list[Job]:
    """Mark the jobs whose files would overwrite an input or another job's files."""
    identity = _identity_in(out)
    inputs = {identity(os.path.realpath(path)): path for job in jobs for path in job.paths}
    owners: dict[str, Path] = {}
    guarded = []
    for job in jobs:
        real = job.place._replace(folder=Path(os.path.realpath(job.place.folder)))
        if job.problem is None:
            if hits := inputs.keys() & {identity(real.path(suffix)) for suffix in SUFFIXES}:
                hit = inputs[hits.pop()]
                problem = f"its result would overwrite the input {hit}; choose another --out"
                job = job._replace(problem=problem)
            elif (owner := owners.setdefault(identity(real.record_path), job.path)) != job.path:
                job = job._replace(problem=f"would get the same name as {owner}; rename one")
        guarded.append(job)
    return guarded


def _identity_in(out: Path) -> Callable[[Path | str], str]:
    """Return what is equal for two paths that are one file on the output's disk."""
    if ignores_case(out):
        return lambda path: unicodedata.normalize("NFC", str(path)).casefold()
    return str

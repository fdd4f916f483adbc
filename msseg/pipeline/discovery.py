"""Find the images among the command's files and folders, and name each one's result."""

import functools
import itertools
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path, PurePath

from msseg.errors import counted
from msseg.extras import installed
from msseg.pipeline.job import Job
from msseg.pipeline.workers import Notify
from msseg.readers.paths import (
    IMAGE_SUFFIXES,
    MICROSCOPES,
    NO_IMAGES,
    in_band_order,
    in_natural_order,
    is_zarr,
)
from msseg.readers.sidecars import ENVI_SUFFIXES, envi_header
from msseg.results.commit import SUFFIXES, Place
from msseg.results.folder import ignores_case

_OUTPUT_ENDINGS = tuple(f".{suffix}" for suffix in SUFFIXES)  # of the files that msseg writes
_MAX_EXAMPLES = 6  # file names in the notice of skipped files


def find_images(
    inputs: Sequence[Path], out: Path, mask: Path | None = None, notice: Notify = lambda line: None
) -> list[Job]:
    """Return a job for each image, once and in order. A folder's tree is mirrored under `out`."""
    shared_stems = functools.cache(_shared_stems)
    seen: set[Path] = set()
    rooted_jobs: list[tuple[Path, Job]] = []  # each with the input folder that its place mirrors
    for given in inputs:
        root = given if os.path.isdir(given) and not is_zarr(given) else given.parent
        paths = _walk(given, out, mask, notice) if root == given else [(given, None)]
        for path, problem in paths:
            real_path = Path(os.path.realpath(path.parent), path.name)
            if real_path in seen:
                continue
            seen.add(real_path)
            is_microscopy = path.suffix.lower() in MICROSCOPES
            keeps_suffix = path.stem.casefold() in shared_stems(path.parent, is_microscopy)
            folder = out if path == root else out / path.parent.relative_to(root)
            place = Place(folder, path.name if keeps_suffix else path.stem)
            rooted_jobs.append((Path(os.path.abspath(root)), Job(path, place, problem=problem)))
    return _separate_roots(rooted_jobs, out)


def stacked(jobs: list[Job], out: Path) -> list[Job]:
    """Join jobs into one, named after the words that their files' names start with.

    If any has a problem, return only those that do.
    """
    if any(job.problem for job in jobs):
        return [job for job in jobs if job.problem]
    if len(jobs) == 1:
        return jobs
    paths = in_band_order([job.path for job in jobs])
    stems = [path.stem for path in paths]
    words = [re.findall(r"[-_. ]*[^-_. ]+", stem) for stem in stems]
    name = "".join(words[0][: _count_shared(words)])
    if not name or name in stems:
        name = f"{stems[0]}.stack"
    return [Job(tuple(paths), Place(out, name))]


def mark_clashes(jobs: list[Job], out: Path) -> list[Job]:
    """Give a `problem` to each job whose files would overwrite an input or another job's files."""
    path_key = _path_key_for(out)
    inputs = {path_key(os.path.realpath(path)): path for job in jobs for path in job.paths}
    owners: dict[str, Path] = {}  # the input that first took each result's name

    def find_clash(job: Job) -> str | None:
        place = job.place._replace(folder=Path(os.path.realpath(job.place.folder)))
        for suffix in SUFFIXES:
            if overwritten := inputs.get(path_key(place.path(suffix))):
                return f"its result would overwrite the input {overwritten}; choose another --out"
        owner = owners.setdefault(path_key(place.record_path), job.path)
        if owner != job.path:
            return f"would get the same name as {owner}; rename one"
        return None

    return [job if job.problem else job._replace(problem=find_clash(job)) for job in jobs]


def _walk(
    folder: Path, out: Path, mask: Path | None, notice: Notify
) -> list[tuple[Path, str | None]]:
    """Return a folder's images, each with None, and what cannot be used, each with the reason."""
    excluded = {os.path.realpath(path) for path in (out, mask) if path}
    errors: list[OSError] = []
    images = []
    unknown = []
    for path in _list_files(folder, excluded, errors.append):
        if _is_input(path.name):
            images.append(path)
        elif path.suffix.lower() not in IMAGE_SUFFIXES and path.suffix.lower() not in NO_IMAGES:
            unknown.append(path)
    # Beside images, a VRT is mostly their mosaic. Alone, a file that needs an extra says which.
    if not images:
        images = [path for path in unknown if _needs_an_extra(path)]
        unknown = [path for path in unknown if path not in images]
    if unknown:
        first_by_suffix = {path.suffix.lower(): path.name for path in reversed(unknown)}
        examples = ", ".join(sorted(first_by_suffix.values())[:_MAX_EXAMPLES])
        notice(
            f"{folder}: passed over {counted(len(unknown), 'file')} without a known image's"
            f" extension, such as {examples}; name one to try it"
        )
    if not images and not errors:
        return [(folder, "holds no files with an image's extension, other than msseg's own")]
    unlisted = [(Path(error.filename), str(error.strerror).lower()) for error in errors]
    return [*((path, None) for path in images), *unlisted]


def _list_files(
    folder: Path, excluded: set[str], on_error: Callable[[OSError], None]
) -> Iterator[Path]:
    """Yield the files under a folder in order, but for hidden ones and `excluded` real paths.

    A Zarr folder counts as a file. Links to folders are followed, but not in circles.
    """
    visited = {os.path.realpath(folder), *excluded}
    for parent, subfolders, files in os.walk(folder, onerror=on_error, followlinks=True):
        candidates = in_natural_order(name for name in subfolders if not name.startswith("."))
        subfolders.clear()  # os.walk enters those that are put back
        for name in candidates:
            real_path = os.path.realpath(Path(parent, name))
            if is_zarr(real_path):
                files.append(name)
            elif real_path not in visited:
                visited.add(real_path)
                subfolders.append(name)
        for name in in_natural_order(files):
            path = Path(parent, name)
            if not name.startswith(".") and os.path.realpath(path) not in excluded:
                yield path


def _is_common_image(name: str) -> bool:
    """Tell whether a name is that of an image in a common format, and none of msseg's outputs."""
    is_known = os.path.splitext(name)[1].lower() in IMAGE_SUFFIXES
    return is_known and not name.startswith(".") and not name.endswith(_OUTPUT_ENDINGS)


def _is_input(name: str) -> bool:
    """Tell whether a name is a common image's, or a microscope's whose reader is installed."""
    reader = MICROSCOPES.get(os.path.splitext(name)[1].lower())
    if reader and not name.startswith("."):
        return installed(reader)
    return _is_common_image(name)


def _needs_an_extra(path: Path) -> bool:
    """Tell whether a file is a VRT, an ENVI image or a microscope's."""
    suffix = path.suffix.lower()
    is_envi = suffix in ("", *ENVI_SUFFIXES) and bool(envi_header(str(path)))
    return suffix in (".vrt", *MICROSCOPES) or is_envi


def _shared_stems(folder: Path, with_microscopy: bool) -> set[str]:
    """Return the case-folded stems that do not tell a folder's images apart.

    The folder decides, and not the command line, so that a shell loop gives the same names.
    """
    is_counted = _is_input if with_microscopy else _is_common_image
    try:
        names = [Path(name.casefold()) for name in os.listdir(folder) if is_counted(name)]
    except OSError:
        return set()
    counts = Counter(name.stem for name in names)
    shared = {stem for stem, count in counts.items() if count > 1}
    # a.png.jpg must not take the name that a.png gets for sharing its stem with a.jpg.
    return shared | {name.name for name in names if name.stem in shared}


def _separate_roots(rooted_jobs: list[tuple[Path, Job]], out: Path) -> list[Job]:
    """If images of different input folders would share a place, mirror those folders too."""
    path_key = _path_key_for(out)
    roots_by_place = defaultdict(set)
    for root, job in rooted_jobs:
        if not job.problem:
            roots_by_place[path_key(job.place.record_path)].add(root)
    if all(len(roots) == 1 for roots in roots_by_place.values()):
        return [job for _, job in rooted_jobs]
    subfolders = _without_common_parent({root for root, _ in rooted_jobs})
    jobs = []
    for root, job in rooted_jobs:
        folder = out / subfolders[root] / job.place.folder.relative_to(out)
        jobs.append(job._replace(place=job.place._replace(folder=folder)))
    return jobs


def _without_common_parent(folders: Collection[PurePath]) -> dict[PurePath, PurePath]:
    """Map absolute folders to what follows the start that they share. A drive becomes a folder."""
    parts = {
        folder: [*re.findall(r"\w[\w.$-]*", folder.drive), *folder.parts[1:]] for folder in folders
    }
    shared = _count_shared(parts.values())
    return {folder: PurePath(*names[shared:]) for folder, names in parts.items()}


def _count_shared(lists: Collection[list[str]]) -> int:
    """Return how many first items all the lists have in common."""
    columns = map(set, zip(*lists, strict=False))
    return len(list(itertools.takewhile(lambda items: len(items) == 1, columns)))


def _path_key_for(out: Path) -> Callable[[Path | str], str]:
    """Return a function that is equal for two paths if they are one file on the output's disk."""
    if ignores_case(out):
        return lambda path: unicodedata.normalize("NFC", str(path)).casefold()
    return str

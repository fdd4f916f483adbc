"""Name a result's files, and put them in place, all or nothing, without losing anyone's work.

A writer holds the folder's lock, writes hidden partial files, removes the old NAME.json, renames
the partial files, and NAME.json last. So a result is finished exactly when its NAME.json exists,
and any partial file found under the lock was left by a writer that died. Until then, the tiles of
a large image wait in a hidden scratch folder beside the result.

Light to import.
"""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from msseg.errors import InputError, OptionError, OutputError, printable
from msseg.options.settings import Settings
from msseg.readers.sidecars import first_bytes
from msseg.results.folder import (
    FolderError,
    explained_writing,
    is_name_too_long,
    locked,
    made_for_now,
    replacing,
    writing_to,
)
from msseg.results.record import (
    NewerFormatError,
    Record,
    Request,
    encode_record,
    file_hash,
    input_paths,
    matches_request,
    other_input,
    read_record,
)

# A file is called NAME.SUFFIX. These are the suffixes of every result, besides "json".
_ALWAYS_SAVED = ("segmented.png", "labels.tif", "bandwidths.tif", "overview.png")
# The suffix of each further output that `--save` can name.
EXTRA_SUFFIXES = {
    "table": "table.csv",
    "polygons": "polygons.geojson",
    "geopackage": "polygons.gpkg",
    "boundaries": "boundaries.png",
    "hierarchy": "hierarchy.png",
    "confidence": "confidence.tif",
    "partitions": "partitions.png",
}
_PARTITION_MAPS = ("partitions.tif", "divergences.tif")  # which go with partitions.png
TRACKS = "tracks.csv"  # which goes with the table
_WHERE_THEY_APPLY = ("labels.png", "bandwidths.png", "grown.tif", "segmented.tif", TRACKS)
SUFFIXES = (*_ALWAYS_SAVED, *_WHERE_THEY_APPLY, *EXTRA_SUFFIXES.values(), *_PARTITION_MAPS)
LABEL_MAPS = ("labels.tif", "labels.png", "grown.tif")
# These leave data in bandwidths.tif, which a run that only adds another file must not drop.
_EXTRAS_WITH_STATE = ("hierarchy", "confidence")
# Stands between an image's name and the number of one of its frames.
_FRAME_INFIX = ".frame-"
_SCRATCH_PREFIX = ".msseg-tiles-"

# This stands near the start of every file that msseg writes, but for the tables.
SIGNATURE = "written by msseg"
# Its PNG of the labels has this, and so is known from its drawings under any name.
LABELS_SIGNATURE = f"labels {SIGNATURE}"
_SIGNATURE_WITHIN_BYTES = 1 << 20
# How the table of an image, a volume, a time-lapse and its tracks starts, in every release.
_TABLE_STARTS = (
    b"label,area,x_min,y_min,",
    b"label,volume,x_min,y_min,",
    b"label,t,area,x_min,",
    b"track,parent,first_frame,",
)
# SQLite keeps a GeoPackage's latest changes in files with these endings.
_JOURNALS = ("-wal", "-journal")
# What other programs keep beside a file, and would go on showing in place of a new one's content.
_SIDECARS = (".ovr", ".ovr.aux.xml", ".aux.xml", ".aux", ".msk", ".vat.dbf", "-shm", *_JOURNALS)

# By suffix: the content, or a synced file on the same disk, which is moved.
Files = Mapping[str, bytes | Path]


class Place(NamedTuple):
    """Where one result goes: its folder, and the NAME that its files start with."""

    folder: Path
    name: str

    def path(self, suffix: str) -> Path:
        """Return the path of NAME.SUFFIX."""
        return self.folder / f"{self.name}.{suffix}"

    @property
    def record_path(self) -> Path:
        """The path of NAME.json."""
        return self.path("json")

    def of_frame(self, frame: int, count: int) -> "Place":
        """Return the place of one of this image's `count` frames. Their names sort in order."""
        digits = max(3, len(str(count - 1)))
        return self._replace(name=f"{self.name}{_FRAME_INFIX}{frame:0{digits}}")

    def of_series(self) -> "Place":
        """Undo `of_frame`. Any other place gives an empty name."""
        return self._replace(name=self.name.rpartition(_FRAME_INFIX)[0])

    def name_in(self, out: Path) -> str:
        """Return the result's printable path within an output folder, without any suffix."""
        return printable((self.folder.relative_to(out) / self.name).as_posix())


def suffixes_for(settings: Settings, extras: list[str], is_tiled: bool) -> list[str]:
    """Return the suffixes of the files that a run writes, besides NAME.json.

    Those that depend on selection are among them only if the settings already show that.
    """
    suffixes = list(_ALWAYS_SAVED)
    if settings.grows:
        suffixes.append("grown.tif")
    if settings.along:
        suffixes.append("segmented.tif")
    elif not is_tiled:
        suffixes += ["labels.png", "bandwidths.png"] if settings.has_lists else ["labels.png"]
    if "table" in extras and settings.has_tracks:
        suffixes.append(TRACKS)
    if "partitions" in extras and settings.has_lists:
        suffixes += [EXTRA_SUFFIXES["partitions"], *_PARTITION_MAPS]
    return suffixes + [EXTRA_SUFFIXES[extra] for extra in extras if extra != "partitions"]


def saved_extras(record: Record) -> list[str]:
    """Return the further outputs that a saved result has, by their names in `--save`."""
    return [extra for extra, suffix in EXTRA_SUFFIXES.items() if suffix in record["files"]]


def holds_no_labels(path: Path) -> bool:
    """Tell whether a file is one of msseg's drawings or other maps, even under a new name."""
    others = [f".{suffix}" for suffix in SUFFIXES if suffix not in LABEL_MAPS]
    is_suspect = path.name.endswith(tuple(others)) or path.suffix == ".png"
    if not (is_suspect and _is_ours(path)):
        return False
    return LABELS_SIGNATURE.encode() not in first_bytes(str(path), _SIGNATURE_WITHIN_BYTES)


def extras_to_write(asked: list[str], request: Request, old: Record | None) -> list[str]:
    """Return the further outputs asked for, with those of the old result that would be lost."""
    wanted = set(asked)
    if old and matches_request(old, request):
        wanted.update(extra for extra in saved_extras(old) if extra in _EXTRAS_WITH_STATE)
    return [extra for extra in EXTRA_SUFFIXES if extra in wanted]


def finished_record(place: Place, request: Request, extras: list[str]) -> Record | None:
    """Return the record of a whole, unaltered result for this very request, if one is there."""
    with contextlib.suppress(InputError, OptionError, OSError, KeyError, TypeError):
        record = read_record(place.record_path)
        if matches_request(record, request):
            suffixes = suffixes_for(Settings(**record["settings"]), extras, "tile_side" in record)
            if all(file_hash(place.path(each)) == record["files"][each] for each in suffixes):
                return record
    return None


def check_free(place: Place, request: Request, suffixes: list[str], force: bool) -> Record | None:
    """Raise OutputError if writing here would lose something. Return the record to be replaced.

    With `force`, anything but an input may be lost.
    """

    def refuse(path: Path, cause: str) -> None:
        if not force:
            raise OutputError(
                f"{path} {cause}; choose another --out, or pass --force"
                " (in Python, another name or force=True)"
            )

    if is_name_too_long(longest := place.path(max(suffixes, key=len))):
        raise OutputError(f"{longest} is too long a name for this disk; shorten the image's")
    inputs = [path for path in input_paths(request) if os.path.exists(path)]
    occupied = {}  # the files that have content to lose, by suffix
    for suffix in ("json", *suffixes):
        path = place.path(suffix)
        if not os.path.exists(path):
            continue
        if any(map(path.samefile, inputs)):
            raise OutputError(
                f"{path} is an input, and is never overwritten; choose another folder"
            )
        if not _is_blank(path):
            occupied[suffix] = path

    old = None
    if occupied.pop("json", None):
        try:
            old = read_record(place.record_path)
        except NewerFormatError:
            refuse(place.record_path, "was written by a newer msseg")
        except InputError:
            # A damaged record of ours still has our files beside it.
            if not _is_ours(place.path("labels.tif")):
                refuse(place.record_path, "exists and is not msseg's")
    if old and (other := other_input(old, request)):
        refuse(place.record_path, f"is the result of {other}")

    for suffix, path in occupied.items():
        digest = old["files"].get(suffix) if old else None
        if digest:
            if _was_edited(path, digest):
                hint = " (msseg measure gives its table)" if suffix in LABEL_MAPS else ""
                refuse(path, f"was edited after msseg wrote it{hint}")
        elif not _is_ours(path):
            refuse(path, "exists and is not msseg's")
        elif old:  # it was edited, and so outlived its own result
            refuse(path, "is no part of the result beside it, and may have been edited")
        if _has_journal(path):
            refuse(path, "has changes in a journal beside it, as when a GIS holds it open")
    return old


def commit(place: Place, files: Files, record: Record, force: bool) -> None:
    """Write a result's files, and then its record.

    Files of the old result that stay are added to `record`: to its "files" if they still describe
    the new result, or else to its "notices".
    """
    with writing_to(place.folder):
        old = check_free(place, record, list(files), force)
        obsolete = _settle_old_files(place, old, record) if old else []
        contents = {place.path(suffix): content for suffix, content in files.items()}
        contents[place.record_path] = encode_record(record, place.folder)
        with replacing(contents):
            place.record_path.unlink(missing_ok=True)
            for suffix in obsolete:
                place.path(suffix).unlink(missing_ok=True)
            for suffix in (*obsolete, *files, "json"):
                _remove_sidecars(place.path(suffix), record["files"].get(suffix))


@contextlib.contextmanager
def scratch_folder(place: Place, key: str) -> Iterator[Path]:
    """Yield the folder for a request's tiles, once no other process works on this result.

    `key` is from `request_key`. The folder is kept after a failure, so that the run can resume,
    unless the input was refused before a tile was segmented.
    """
    root = _scratch_root(place)
    folder = root / key
    with explained_writing(place.folder), made_for_now(place.folder):
        try:
            with locked(root):
                folder.mkdir(parents=True, exist_ok=True)
                _remove_half_written(folder)
                is_resumed = any(folder.iterdir())
                try:
                    yield folder
                    _remove_subfolders(root)
                except (InputError, OptionError):
                    if not (is_resumed or any(folder.glob("climb*"))):
                        shutil.rmtree(folder, ignore_errors=True)
                    raise
                finally:
                    with contextlib.suppress(OSError):  # only if it is empty
                        folder.rmdir()
        finally:
            with contextlib.suppress(OSError):
                root.rmdir()


def clear_scratch(place: Place) -> None:
    """Remove the tiles of a run that was given up, now that a result has taken its name."""
    if os.path.exists(_scratch_root(place)):
        with contextlib.suppress(OutputError), scratch_folder(place, "none"):
            pass


def make_room(folder: Path, needed: int) -> None:
    """Remove other requests' tiles, and raise FolderError if `needed` bytes still do not fit.

    `folder` is a scratch folder. The tiles that it already holds count as room.
    """
    _remove_subfolders(folder.parent, keep=folder.name)
    missing = needed - sum(path.stat().st_size for path in folder.rglob("*.npy"))
    free = shutil.disk_usage(folder).free
    if missing > free:
        raise FolderError(
            f"its tiles and results need about {missing / 2**30:,.1f} GiB in {folder.parents[1]},"
            f" and {free / 2**30:,.1f} GiB is free; make room, or choose another --out"
        )


def _settle_old_files(place: Place, old: Record, record: Record) -> list[str]:
    """Return the suffixes of the old files to delete, and note in `record` those that stay."""
    leftovers = {
        suffix: digest
        for suffix, digest in old["files"].items()
        if suffix in SUFFIXES and suffix not in record["files"]
    }
    if (
        matches_request(old, record)
        and old["files"].get("labels.tif") == record["files"]["labels.tif"]
    ):
        record["files"] = record["files"] | leftovers
        return []
    obsolete = []
    for suffix, digest in leftovers.items():
        path = place.path(suffix)
        if os.path.exists(path) and (file_hash(path) != digest or _has_journal(path)):
            notice = f"{path.name} was edited, so it stays, but it is of an earlier result"
            record["notices"] = [*record["notices"], printable(notice)]
        else:
            obsolete.append(suffix)
    return obsolete


def _remove_sidecars(path: Path, new_digest: str | None) -> None:
    """Remove what other programs keep beside a file, unless its content stays the same."""
    sidecars = [Path(f"{path}{ending}") for ending in _SIDECARS]
    sidecars = [sidecar for sidecar in sidecars if os.path.isfile(sidecar)]
    if not sidecars:
        return
    # A GeoPackage's journal would change even a file with the same bytes.
    if path.suffix != ".gpkg" and path.exists() and file_hash(path) == new_digest:
        return
    for sidecar in sidecars:
        sidecar.unlink(missing_ok=True)


def _has_journal(path: Path) -> bool:
    """Tell whether SQLite holds changes to a file that are not yet in it."""
    journals = (Path(f"{path}{ending}") for ending in _JOURNALS)
    return any(os.path.isfile(journal) and journal.stat().st_size for journal in journals)


def _was_edited(path: Path, digest: str) -> bool:
    with contextlib.suppress(OSError):
        return file_hash(path) != digest
    return False


def _is_blank(path: Path) -> bool:
    """Tell whether a file is empty or all zeros, as after a power cut."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        while block := file.read(1 << 16):
            if block.strip(b"\0"):
                return False
        return True
    return False


def _is_ours(path: Path) -> bool:
    """Tell from a file's start whether msseg wrote it."""
    start = first_bytes(str(path), _SIGNATURE_WITHIN_BYTES)
    return SIGNATURE.encode() in start or start.startswith(_TABLE_STARTS)


def _scratch_root(place: Place) -> Path:
    """Return the folder that holds a scratch folder for each request under this name."""
    digest = hashlib.sha256(os.fsencode(place.name)).hexdigest()
    return place.folder.absolute() / f"{_SCRATCH_PREFIX}{digest[:16]}"


def _remove_subfolders(root: Path, keep: str = "") -> None:
    for path in root.iterdir():
        if path.is_dir() and path.name != keep:
            shutil.rmtree(path, ignore_errors=True)


def _remove_half_written(folder: Path) -> None:
    """Remove the result's files and the unfinished tiles that an interrupted run has left."""
    for path in folder.iterdir():
        if path.is_file():
            path.unlink()
        elif path.name.startswith("partial-"):
            shutil.rmtree(path, ignore_errors=True)

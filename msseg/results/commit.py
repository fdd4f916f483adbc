"""Put a result's files in place, all or nothing, beside other msseg processes.

A writer holds the folder's lock, writes hidden partial files, withdraws the old NAME.json, renames
the partial files, and NAME.json last. So a result is finished exactly when its NAME.json exists,
and any partial file found under the lock is the litter of a writer that died.
"""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal, NamedTuple

from msseg.errors import InputError, OptionError, OutputError, printable
from msseg.options.settings import Settings
from msseg.results.folder import (
    FolderError,
    explained_writing,
    locked,
    partial_in,
    write_durably,
    writing_to,
)
from msseg.results.record import (
    NewerFormatError,
    Record,
    answers,
    encode_record,
    file_hash,
    input_paths,
    read_record,
    same_input,
)

ALWAYS_SAVED = ("segmented.png", "labels.tif", "bandwidths.tif", "overview.png")
EXTRA_SUFFIXES = {
    "table": "table.csv",
    "polygons": "polygons.geojson",
    "geopackage": "polygons.gpkg",
    "boundaries": "boundaries.png",
    "hierarchy": "hierarchy.png",
    "confidence": "confidence.tif",
}
GROWN, SEGMENTED_STACK = "grown.tif", "segmented.tif"
SUFFIXES = (*ALWAYS_SAVED, GROWN, SEGMENTED_STACK, *EXTRA_SUFFIXES.values())
_FRAME = ".frame-"
# These leave data in bandwidths.tif, which a run that only adds another file must not drop.
_WITH_STATE = "hierarchy", "confidence"

# One of these stands near the start of every file that msseg writes.
SIGNATURE = "written by msseg"
_TABLE_STARTS = b"label,area,x_min,y_min,", b"label,volume,x_min,y_min,", b"label,t,area,x_min,"
# What other programs keep beside a file, and would go on showing in place of a new one's content.
_JOURNALS = "-wal", "-journal"
_SIDECARS = ".ovr", ".ovr.aux.xml", ".aux.xml", ".aux", ".msk", ".vat.dbf", "-shm", *_JOURNALS
_SIGNATURE_WITHIN = 1 << 20

# What may be replaced: a result of the same input, any result of msseg's, or any file but an input.
Replace = Literal["own", "results", "anything"]
# By suffix: the content, or a synced file on the same disk, which is moved.
Files = Mapping[str, bytes | Path]


class Place(NamedTuple):
    """Where one result goes."""

    folder: Path
    name: str

    def path(self, suffix: str) -> Path:
        return self.folder / f"{self.name}.{suffix}"

    @property
    def record_path(self) -> Path:
        return self.path("json")

    def of_frame(self, frame: int, count: int) -> "Place":
        """Return the place of one of this image's frames. Their names sort in order."""
        return self._replace(name=f"{self.name}{_FRAME}{frame:0{max(3, len(str(count - 1)))}}")

    def of_series(self) -> "Place":
        """Undo `of_frame`. Any other place gives an empty name."""
        return self._replace(name=self.name.rpartition(_FRAME)[0])

    def name_in(self, out: Path) -> str:
        """Return what tells this result from the others under an output folder, fit to show."""
        return printable((self.folder.relative_to(out) / self.name).as_posix())


def suffixes_for(settings: Settings, extras: list[str]) -> list[str]:
    further = [GROWN] * bool(settings.grow) + [SEGMENTED_STACK] * bool(settings.along)
    return [*ALWAYS_SAVED, *further, *(EXTRA_SUFFIXES[extra] for extra in extras)]


def saved_extras(record: Record) -> list[str]:
    return [extra for extra, suffix in EXTRA_SUFFIXES.items() if suffix in record["files"]]


def extras_to_write(asked: list[str], request: Record, old: Record | None) -> list[str]:
    """Return the further outputs asked for, with those of the old result that would be lost."""
    had = saved_extras(old) if old and answers(old, request) else []
    return [e for e in EXTRA_SUFFIXES if e in asked or (e in had and e in _WITH_STATE)]


def finished_record(place: Place, request: Record, suffixes: list[str]) -> Record | None:
    """Return the record of a whole, unaltered result for this very request, if one is there."""
    with contextlib.suppress(InputError, OSError, KeyError):
        record = read_record(place.record_path)
        if answers(record, request) and all(
            file_hash(place.path(suffix)) == record["files"][suffix] for suffix in suffixes
        ):
            return record
    return None


def check_free(
    place: Place, request: Record, suffixes: list[str], replace: Replace
) -> Record | None:
    """Raise OutputError if writing here would lose something. Return the record to be replaced."""
    inputs = input_paths(request)
    present = [path for path in map(place.path, ["json", *suffixes]) if os.path.exists(path)]
    for path in present:
        if any(os.path.exists(each) and path.samefile(each) for each in inputs):
            raise OutputError(
                f"{path} is an input, and is never overwritten; choose another folder"
            )

    present = [path for path in present if not _is_blank(path)]

    def refuse(path: Path, cause: str) -> None:
        if replace != "anything":
            remedy = "choose another --out, or pass --force" if replace == "own" else "move it"
            raise OutputError(f"{path} {cause}; {remedy}")

    old = None
    if place.record_path in present:
        present.remove(place.record_path)
        try:
            old = read_record(place.record_path)
        except NewerFormatError:
            refuse(place.record_path, "was written by a newer msseg")
        except InputError:
            # A damaged record of ours still has our files beside it.
            if not _is_ours(place.path("labels.tif")):
                refuse(place.record_path, "exists and is not msseg's")
    if old and replace == "own" and not same_input(old, request):
        other = old["source"].get("path") or "an array"
        refuse(place.record_path, f"is the result of another input, {other}")
    for path in present:
        digest = old and old["files"].get(path.name.removeprefix(place.name + "."))
        if not digest and not _is_ours(path):
            refuse(path, "exists and is not msseg's")
        elif not digest and old:  # it was edited, and so outlived its own result
            refuse(path, "is no part of the result beside it, and may have been edited")
        if digest and _was_edited(path, digest):
            refuse(path, "was edited after msseg wrote it")
        if _is_being_edited(path):
            refuse(path, "has changes in a journal beside it, as when a GIS holds it open")
    return old


def commit(place: Place, files: Files, record: Record, replace: Replace) -> None:
    """Write the files of a result, and then its record, which is told of older files that stay."""
    with writing_to(place.folder):
        old = check_free(place, record, list(files), replace)
        _swap_in(place, files, record, old)


def _swap_in(place: Place, files: Files, record: Record, old: Record | None) -> None:
    # Further outputs of the old result stay only if they still describe the new one.
    leftovers = {
        s: h for s, h in (old["files"] if old else {}).items() if s in SUFFIXES and s not in files
    }
    if (
        old
        and answers(old, record)
        and old["files"].get("labels.tif") == record["files"]["labels.tif"]
    ):
        record["files"], leftovers = record["files"] | leftovers, {}
    for suffix, digest in list(leftovers.items()):
        if os.path.exists(path := place.path(suffix)) and (
            file_hash(path) != digest or _is_being_edited(path)
        ):
            del leftovers[suffix]
            notice = f"{path.name} was edited, so it stays, but it is of an earlier result"
            record["notices"] = [*record["notices"], printable(notice)]
    files = {**files, "json": encode_record(record, place.folder)}
    partial = {suffix: partial_in(place.folder) for suffix in files}
    try:
        for suffix, data in files.items():
            if isinstance(data, Path):
                data.replace(partial[suffix])
            else:
                write_durably(partial[suffix], data)
        place.record_path.unlink(missing_ok=True)
        for suffix in leftovers:
            place.path(suffix).unlink(missing_ok=True)
        for suffix in (*leftovers, *files):
            _remove_sidecars(place.path(suffix), record["files"].get(suffix))
        for suffix, path in partial.items():
            path.replace(place.path(suffix))
    finally:
        for path in partial.values():
            path.unlink(missing_ok=True)


def _remove_sidecars(path: Path, new_digest: str | None) -> None:
    present = [each for ending in _SIDECARS if os.path.isfile(each := Path(f"{path}{ending}"))]
    same = present and path.suffix != ".gpkg" and path.exists() and file_hash(path) == new_digest
    for sidecar in () if same else present:
        sidecar.unlink(missing_ok=True)


def _is_being_edited(path: Path) -> bool:
    journals = (Path(f"{path}{ending}") for ending in _JOURNALS)
    return any(os.path.isfile(journal) and journal.stat().st_size for journal in journals)


def _was_edited(path: Path, digest: str) -> bool:
    with contextlib.suppress(OSError):
        return file_hash(path) != digest
    return False


def _is_blank(path: Path) -> bool:
    """A power cut can leave a file empty or full of zeros, and then nothing in it can be lost."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return not any(block.strip(b"\0") for block in iter(lambda: file.read(1 << 16), b""))
    return False


def _is_ours(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        start = file.read(_SIGNATURE_WITHIN)
        return SIGNATURE.encode() in start or start.startswith(_TABLE_STARTS)
    return False


# The hidden folder beside a result, where its tiles wait until it is finished.

_PREFIX = ".msseg-tiles-"


@contextlib.contextmanager
def scratch_folder(place: Place, key: str) -> Iterator[Path]:
    """Yield the folder for a request's key, once no other process works on this result.

    It is kept after any failure, unless the input was refused before a tile was segmented.
    """
    root = _root(place)
    folder = root / key
    try:
        with explained_writing(place.folder):
            place.folder.mkdir(parents=True, exist_ok=True)
            with locked(root):
                folder.mkdir(parents=True, exist_ok=True)
                _clear_litter(folder)
                is_resumed = any(folder.iterdir())
                try:
                    yield folder
                    _empty(root)
                except (InputError, OptionError):
                    if not (is_resumed or any(folder.glob("climb*"))):
                        shutil.rmtree(folder, ignore_errors=True)
                    raise
                finally:
                    with contextlib.suppress(OSError):
                        folder.rmdir()
    finally:
        with contextlib.suppress(OSError):
            root.rmdir()


def clear_scratch(place: Place) -> None:
    """Remove the tiles of a run that was given up, now that a result has taken its name."""
    if os.path.exists(_root(place)):
        with contextlib.suppress(OutputError), scratch_folder(place, "none"):
            pass


def make_room(folder: Path, needed: int) -> None:
    """Remove other requests' tiles, now that this one has proved sound. Its own count as room."""
    _empty(folder.parent, but=folder.name)
    present = sum(path.stat().st_size for path in folder.rglob("*.npy"))
    if needed > (free := shutil.disk_usage(folder).free) + present:
        raise FolderError(
            f"its tiles and results need about {(needed - present) / 2**30:,.1f} GiB in"
            f" {folder.parents[1]}, and {free / 2**30:,.1f} GiB is free; make room, or choose"
            " another --out"
        )


def _root(place: Place) -> Path:
    digest = hashlib.sha256(os.fsencode(place.name)).hexdigest()
    return place.folder.absolute() / f"{_PREFIX}{digest[:16]}"


def _empty(root: Path, but: str = "") -> None:
    for path in root.iterdir():
        if path.is_dir() and path.name != but:
            shutil.rmtree(path, ignore_errors=True)


def _clear_litter(folder: Path) -> None:
    """Remove what an interrupted run had half written: tiles, and the result's files."""
    for path in folder.iterdir():
        if path.is_file():
            path.unlink()
        elif path.name.startswith("partial-"):
            shutil.rmtree(path, ignore_errors=True)

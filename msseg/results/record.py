"""NAME.json, the record: what was segmented, how, and into which files.

A *request* is the part of a record that is known before a run: the inputs' paths and checksums,
and the options. The paths are absolute in memory, and relative to the result's folder in the file,
so that a result can move along with its inputs.

Light to import.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import io
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msseg.errors import InputError
from msseg.extras import NEEDS_GEO, installed
from msseg.options.checks import without_decimal_comma
from msseg.options.settings import Settings
from msseg.readers.paths import (
    Snapshot,
    is_dataset,
    is_image_file,
    is_path,
    is_stack,
    is_zarr,
    zarr_files,
)
from msseg.readers.sidecars import named_files, sidecars
from msseg.results.folder import relative_path
from msseg.version import __version__

if TYPE_CHECKING:
    from msseg.labels.segmentation import Segmentation

Record = dict[str, Any]  # the content of NAME.json
Request = dict[str, Any]  # the fields of a record that are known before its image is read

FORMAT_VERSION = 7
# A longer JSON file is somebody else's.
_MAX_RECORD_BYTES = 1 << 24
# The hash of an input of this size is cached, so that a long series is not read for each frame.
_CACHE_HASH_FROM_BYTES = 1 << 24
# The keys of the image's shape, from its last axis to its first.
_SIDES = ("width", "height", "depth")
# The keys of the inputs.
_INPUTS = ("source", "mask", "bandwidth_map")
# What the record of every format has, with its type.
_FIELDS = {"msseg_version": str, "clusters": int} | dict.fromkeys(
    ("source", "requested", "settings", "files"), dict
)


class NewerFormatError(InputError):
    """The record is msseg's, but from a later release."""


def describe_request(source: Any, mask: Any, settings: Settings, bandwidths: Any = None) -> Request:
    """Return the request for a run: what a saved result must match to stand in for a new one."""
    if hasattr(mask, "astype"):  # an array is known by what it keeps, whatever its type
        mask = mask.astype(bool) & (mask == mask)
    return {
        "source": _describe_input(source),
        "mask": None if mask is None else _describe_input(mask),
        "bandwidth_map": None if bandwidths is None else _describe_input(bandwidths),
        "requested": settings.as_dict(),
    }


def make_record(result: Segmentation, digests: dict[str, str], saving_seconds: float) -> Record:
    """Return a result's record. `digests` are the SHA-256 of its files, by suffix."""
    band_names, size, georeference, frame_interval = result.metadata
    pixel_size = None
    if size:
        pixel_size = {key: value for key, value in size._asdict().items() if value}
    return {
        "format_version": FORMAT_VERSION,
        "msseg_version": __version__,
        **result.provenance,
        "settings": result.plan.settings.as_dict(),
        **dict(zip(_SIDES, result.whole.shape[::-1], strict=False)),
        "features": result.plan.features,
        "band_names": band_names,
        "pixel_size": pixel_size,
        "frame_interval": frame_interval,
        "crs": georeference.wkt if georeference else None,
        "clusters": result.count,
        "notices": result.notices,
        "timing": {"segment": round(result.seconds, 3), "save": round(saving_seconds, 3)},
        "files": digests,
    }


def encode_record(record: Record, folder: Path) -> bytes:
    """Return the content of NAME.json in `folder`, with the inputs' paths relative to it."""
    record = _convert_paths(record, functools.partial(relative_path, folder=folder))
    return json.dumps(record, indent=2).encode() + b"\n"


def read_record(path: Path) -> Record:
    """Read NAME.json and make its paths absolute. Raise InputError if it is no record of ours."""
    try:
        with path.open("rb") as file:
            record = json.loads(file.read(_MAX_RECORD_BYTES))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (ValueError, RecursionError):
        record = None
    version = record.get("format_version") if isinstance(record, dict) else None
    if record and isinstance(version, int) and "msseg_version" in record:
        if version > FORMAT_VERSION:
            raise NewerFormatError(
                f"{path}: has format version {version}, and this msseg reads up to"
                f" {FORMAT_VERSION}; upgrade msseg"
            )
        if all(isinstance(record.get(name), kind) for name, kind in _FIELDS.items()):
            for settings in (record["requested"], record["settings"]):
                if size := settings.get("pixel_size"):  # up to 0.6.0, "1,5um" stood for two sides
                    settings["pixel_size"] = without_decimal_comma(str(size))
            folder = os.path.realpath(path.parent)
            return _convert_paths(record, lambda file: os.path.normpath(os.path.join(folder, file)))
    raise InputError(f"{path}: is not the NAME.json of an msseg result")


def shape_of(record: Record) -> tuple[int, ...]:
    """Return the shape of a result's labels."""
    sides = _SIDES if "depth" in record else _SIDES[:2]
    return tuple(int(record[side]) for side in reversed(sides))


def matches_request(record: Record, request: Request) -> bool:
    """Tell whether a record is of a request's content and settings, by this version of msseg."""
    if NEEDS_GEO in str(record.get("notices")) and installed("rasterio"):
        return False  # it lacks something that can now be had
    return (
        record["msseg_version"] == __version__
        and all(_checksums(record.get(key)) == _checksums(request[key]) for key in _INPUTS)
        and request["requested"] in (record["requested"], record["settings"])
    )


def request_key(request: Request, *further: object) -> str:
    """Return a name that two requests share if work done for one serves the other."""
    inputs = [_checksums(request[key]) for key in _INPUTS]
    text = json.dumps([__version__, installed("rasterio"), inputs, request["requested"], further])
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def other_input(record: Record, request: Request) -> str | None:
    """Say what a record is the result of, if its files, frame or mask are not a request's."""
    if not _is_same_input(record["source"], request["source"]):
        return f"another input, {_spell_input(record['source'])}"
    is_array = request["source"]["path"] is None  # whose checksum is of its values alone
    if is_array and request.get("width") != record.get("width"):
        return "another input, an array of another shape"
    # A stack may take the place of one of its slices, which is how users come to --along.
    if (along := record["requested"].get("along")) not in (None, request["requested"]["along"]):
        return f"the whole stack, --along {along}"
    old_frame, new_frame = (each["requested"].get("frame") or 0 for each in (record, request))
    if old_frame != new_frame:
        return f"frame {old_frame} (--frame all keeps a result for each)"
    old_mask = record.get("mask")
    if not _is_same_input(old_mask, request["mask"]):
        return f"another mask, {_spell_input(old_mask)}" if old_mask else "the image without a mask"
    return None


def paths_of(source: Record) -> list[Any]:
    """Return the path of a record's source or mask, or those of a stack; [None] for an array."""
    return [file.get("path") for file in source.get("stack", [source])]


def input_paths(request: Request) -> list[str]:
    """Return the paths of the source's files and the mask's."""
    return [path for key in _INPUTS if request.get(key) for path in paths_of(request[key]) if path]


def files_read(record: Record) -> list[str]:
    """Return the paths of the inputs, the files beside them, and the files that they name."""
    paths = input_paths(record)
    with contextlib.suppress(InputError, OSError):
        files = filter(os.path.isfile, paths)
        return paths + [companion for file in files for companion in _companions(file)]
    return paths


def unchanged_input(record: Record, part: str = "source") -> str | list[str]:
    """Return the path or paths of a result's "source" or "mask". Raise InputError if it changed."""
    old = record[part]
    paths = paths_of(old)
    for path in paths:
        if path is None:
            raise InputError("it was an array")
        if not is_image_file(path):
            raise InputError(f"{path}: is gone")
    source = paths if "stack" in old else paths[0]
    new = _describe_input(source)
    if record["format_version"] == 1:  # which knew of no files beside an image
        new.pop("companions", None)
    if _checksums(new) != _checksums(old):
        raise InputError(f"{paths[0]}: has changed since")
    return source


def file_hash(path: str | os.PathLike[str]) -> str:
    """Return a file's SHA-256, in hexadecimal."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _convert_paths(record: Record, convert: Callable[[str], str]) -> Record:
    """Return a copy of a record with `convert` applied to the path of every input."""

    def converted(entry: Any) -> Any:
        if not isinstance(entry, dict) or not isinstance(entry.get("path"), str):
            return entry  # no mask, an array, or a damaged record
        entry = entry | {"path": convert(entry["path"])}
        if isinstance(entry.get("stack"), list):
            entry["stack"] = [converted(file) for file in entry["stack"]]
        return entry

    return record | {key: converted(record[key]) for key in _INPUTS if key in record}


def _is_same_input(old: Record | None, new: Record | None) -> bool:
    """Tell whether two sources or masks have one content, or are states of the very same files."""
    if not (old and new):
        return old == new
    is_same_files = new["path"] is not None and set(paths_of(old)) == set(paths_of(new))
    return is_same_files or _checksums(old) == _checksums(new)


def _spell_input(source: Record) -> str:
    first, *others = paths_of(source)
    return f"{first} and {len(others)} more" if others else first or "an array"


def _checksums(source: Record | None) -> list:
    """Return all the checksums in a record's source or mask, without the paths."""
    files = [source, *source.get("stack", ())] if source else []
    return [(file.get("sha256"), file.get("companions")) for file in files]


def _describe_input(source: Any) -> Record:
    """Return a record's entry for a file, a stack of files, or an image in memory."""
    if is_stack(source):
        files = [_describe_input(path) for path in source]
        # The names count, since they become those of the bands.
        content = json.dumps([(Path(file["path"]).stem, file["sha256"]) for file in files])
        digest = hashlib.sha256(content.encode()).hexdigest()
        return {"path": files[0]["path"], "sha256": digest, "stack": files}
    if not is_path(source):
        return _describe_in_memory(source)
    try:
        entry: Record = {"path": os.path.realpath(source), "sha256": _input_hash(source)}
        if companions := _companions(os.fsdecode(source)):
            entry["companions"] = [_input_hash(path) for path in companions]
        return entry
    except OSError as error:
        raise InputError(f"{os.fsdecode(source)}: {str(error.strerror).lower()}") from None


def _companions(path: str) -> list[str]:
    """Return the other files that are read with an image: those beside it, and those it names."""
    try:
        return sidecars(path) + named_files(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _describe_in_memory(source: Any) -> Record:
    """Return the entry for an array, a file in memory, or a dataset that rasterio opened."""
    import numpy as np

    from msseg.image.samples import unmasked_pixels

    def sha256(arrays: Iterable[Any]) -> str:
        digest = hashlib.sha256()
        for array in arrays:
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    arrays = [source.getbuffer() if isinstance(source, io.BytesIO) else source]
    content = sha256(map(source.read, source.indexes) if is_dataset(source) else arrays)
    entry: Record = {"path": None, "sha256": content}
    if (unmasked := unmasked_pixels(source)) is not None:
        entry["companions"] = [sha256([unmasked])]
    elif coordinates := getattr(source, "coords", None):  # an xarray's place
        numbers = [each for each in coordinates.values() if each.dtype.kind in "uif"]
        entry["companions"] = [sha256(numbers)]
    return entry


def _input_hash(path: str | os.PathLike[str]) -> str:
    """Return the SHA-256 of a file or a Zarr folder, from a cache if it is large and unchanged."""
    if isinstance(path, Snapshot) and path.sha256:
        return path.sha256
    if is_zarr(path):
        files = sorted(zarr_files(path))
        return _cached_folder_hash(
            os.fsdecode(path), tuple(files), hash(tuple(map(file_stamp, files)))
        )
    if os.path.getsize(path) < _CACHE_HASH_FROM_BYTES:
        return file_hash(path)
    return _cached_file_hash(os.path.realpath(path), file_stamp(path))


def file_stamp(path: str | os.PathLike[str]) -> tuple[int, int, int]:
    """Return what changes with a file's content, as a key for a cache."""
    status = os.stat(path)
    return status.st_size, status.st_ctime_ns, status.st_mtime_ns


@functools.lru_cache(32)
def _cached_file_hash(path: str, stamp: tuple[int, ...]) -> str:
    return file_hash(path)


@functools.lru_cache(1)
def _cached_folder_hash(folder: str, files: tuple[Path, ...], stamp: int) -> str:
    regular = filter(os.path.isfile, files)  # opening a pipe could wait for ever
    content = [(path.relative_to(folder).as_posix(), file_hash(path)) for path in regular]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()

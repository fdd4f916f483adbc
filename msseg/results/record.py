"""NAME.json: what was segmented, how, and into which files."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msseg.errors import InputError
from msseg.extras import NEEDS_GEO, installed
from msseg.options.settings import Settings
from msseg.readers.paths import is_dataset, is_image_file, is_path, is_stack, is_zarr
from msseg.readers.sidecars import named_files, sidecars
from msseg.version import __version__

if TYPE_CHECKING:
    from msseg.labels.segmentation import Segmentation

FORMAT_VERSION = 4
_LONGEST = 1 << 24  # bytes; a longer file is somebody else's
_WORTH_REMEMBERING = 1 << 24  # bytes

Record = dict[str, Any]

_SIDES = "width", "height", "depth"
_FIELDS = {"msseg_version": str, "source": dict, "settings": dict, "clusters": int, "files": dict}


class NewerFormatError(InputError):
    """The record is msseg's, but from a later release."""


def describe_request(source: Any, mask: Any, settings: Settings) -> Record:
    """Return what must be equal for a saved result to stand in for a new one."""
    return {
        "source": _identify(source),
        "mask": None if mask is None else _identify(mask),
        "requested": settings.as_dict(),
    }


def make_record(found: Segmentation, digests: dict[str, str], saving_seconds: float) -> Record:
    size = found.metadata.pixel_size
    return {
        "format_version": FORMAT_VERSION,
        "msseg_version": __version__,
        **found.provenance,
        "settings": found.plan.settings.as_dict(),
        **dict(zip(_SIDES, found.whole.shape[::-1], strict=False)),
        "features": found.plan.features,
        "band_names": found.metadata.band_names,
        "pixel_size": size and {key: value for key, value in size._asdict().items() if value},
        "crs": found.metadata.georeference and found.metadata.georeference.wkt,
        "clusters": found.count,
        "notices": found.notices,
        "timing": {"segment": round(found.seconds, 3), "save": round(saving_seconds, 3)},
        "files": digests,
    }


def shape_of(record: Record) -> tuple[int, ...]:
    return tuple(int(record[side]) for side in _SIDES[: 2 + ("depth" in record)][::-1])


def encode_record(record: Record, folder: Path) -> bytes:
    """Return the content of NAME.json in `folder`, with the inputs' paths relative to it."""
    real_folder = os.path.realpath(folder)

    def relative(path: str) -> str:
        try:
            return Path(os.path.relpath(path, real_folder)).as_posix()
        except ValueError:  # on another Windows drive
            return path

    return json.dumps(_convert_paths(record, relative), indent=2).encode() + b"\n"


def _convert_paths(record: Record, convert: Callable[[str], str]) -> Record:
    """Return a copy of a record with `convert` applied to the path of every input."""

    def converted(entry: Any) -> Any:
        if not isinstance(entry, dict) or not isinstance(entry.get("path"), str):
            return entry  # no mask, an array, or a damaged record
        entry = entry | {"path": convert(entry["path"])}
        if isinstance(entry.get("stack"), list):
            entry["stack"] = [converted(file) for file in entry["stack"]]
        return entry

    return record | {key: converted(record[key]) for key in ("source", "mask") if key in record}


def read_record(path: Path) -> Record:
    try:
        with path.open("rb") as file:
            record = json.loads(file.read(_LONGEST))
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
            folder = os.path.realpath(path.parent)
            return _convert_paths(record, lambda file: os.path.normpath(os.path.join(folder, file)))
    raise InputError(f"{path}: is not the NAME.json of an msseg result")


def answers(record: Record, request: Record) -> bool:
    """Tell whether a record is of the same content and settings, by this version of msseg."""
    return (
        record["msseg_version"] == __version__
        and all(
            _content(record.get(part)) == _content(request[part]) for part in ("source", "mask")
        )
        and not (NEEDS_GEO in str(record.get("notices")) and installed("rasterio"))
        and request["requested"] in (record.get("requested"), record["settings"])
    )


def request_key(request: Record, *further: object) -> str:
    """Return a name that two requests share if work done for one serves the other."""
    contents = [_content(request[part]) for part in ("source", "mask")]
    text = json.dumps([__version__, installed("rasterio"), contents, request["requested"], further])
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _content(source: Record | None) -> list:
    files = [source, *source.get("stack", ())] if source else []
    return [(each.get("sha256"), each.get("companions")) for each in files]


def same_input(record: Record, request: Record) -> bool:
    """Tell whether a record is of this content, or of an earlier state of this very file."""
    old, new = record["source"], request["source"]
    alike = old.get("path") == new["path"] and ("stack" in old) == ("stack" in new)
    return alike or old.get("sha256") == new["sha256"]


def file_hash(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def paths_of(source: Record) -> list[Any]:
    """Return the path of a record's source or mask, or those of a stack; None for an array."""
    return [each["path"] for each in source.get("stack", [source])]


def input_paths(request: Record) -> list[str]:
    given = filter(None, (request["source"], request["mask"]))
    return [path for each in given for path in paths_of(each) if path]


def unchanged_input(record: Record, part: str = "source") -> str | list[str]:
    """Return a result's file, stack or "mask", or raise InputError if it is not as it was."""
    old = record[part]
    paths = paths_of(old)
    for path in paths:
        if path is None:
            raise InputError("it was an array")
        if not is_image_file(path):
            raise InputError(f"{path}: is gone")
    given = paths if "stack" in old else paths[0]
    new = _identify(given)
    if record["format_version"] == 1:  # which knew of no files beside an image
        new.pop("companions", None)
    if _content(new) != _content(old):
        raise InputError(f"{paths[0]}: has changed since")
    return given


def files_read(record: Record) -> list[str]:
    """Return the inputs, with the files beside them and those that they name."""
    paths = input_paths(record)
    with contextlib.suppress(InputError, OSError):
        return paths + [each for path in filter(os.path.isfile, paths) for each in _sidecars(path)]
    return paths


def _sidecars(path: str) -> list[str]:
    try:
        return sidecars(path) + named_files(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _source_hash(path: str | os.PathLike[str]) -> str:
    """A long series is hashed once, and not again for each of its frames."""
    if is_zarr(path):
        files = sorted(Path(top, name) for top, _, names in os.walk(path) for name in names)
        stamps = [
            (each.st_size, each.st_ctime_ns, each.st_mtime_ns) for each in map(os.stat, files)
        ]
        return _folder_hash(os.fsdecode(path), tuple(files), hash(tuple(stamps)))
    status = os.stat(path)
    if status.st_size < _WORTH_REMEMBERING:
        return file_hash(path)
    return _remembered_hash(
        os.path.realpath(path), status.st_size, status.st_ctime_ns, status.st_mtime_ns
    )


@functools.lru_cache(32)
def _remembered_hash(path: str, *state: int) -> str:
    return file_hash(path)


@functools.lru_cache(1)
def _folder_hash(folder: str, files: tuple[Path, ...], state: int) -> str:
    regular = filter(os.path.isfile, files)  # opening a pipe could wait for ever
    content = [(path.relative_to(folder).as_posix(), file_hash(path)) for path in regular]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _identify(source: Any) -> dict[str, Any]:
    if is_stack(source):
        files = [_identify(each) for each in source]
        # The names count, since they become those of the bands.
        content = json.dumps([(Path(each["path"]).stem, each["sha256"]) for each in files])
        of_all = hashlib.sha256(content.encode()).hexdigest()
        return {"path": files[0]["path"], "sha256": of_all, "stack": files}
    if is_path(source):
        try:
            found: dict[str, Any] = {
                "path": os.path.realpath(source),
                "sha256": _source_hash(source),
            }
            if beside := _sidecars(os.fsdecode(source)):
                found["companions"] = [_source_hash(each) for each in beside]
            return found
        except OSError as error:
            raise InputError(f"{os.fsdecode(source)}: {str(error.strerror).lower()}") from None
    import numpy as np

    if isinstance(source, io.BytesIO):
        return {"path": None, "sha256": hashlib.sha256(source.getvalue()).hexdigest()}
    parts = map(source.read, source.indexes) if is_dataset(source) else [source]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(np.ascontiguousarray(part).data)
    return {"path": None, "sha256": digest.hexdigest()}

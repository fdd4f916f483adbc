"""NAME.json: what was segmented, how, and into which files."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msseg.errors import InputError
from msseg.options.settings import Settings
from msseg.version import __version__

if TYPE_CHECKING:
    from msseg.pipeline.segmentation import Segmentation

FORMAT_VERSION = 1
_LONGEST = 1 << 24  # bytes; a longer file is somebody else's

Record = dict[str, Any]

_FIELDS = {"msseg_version": str, "source": dict, "settings": dict, "clusters": int, "files": dict}


class NewerFormatError(InputError):
    """The record is msseg's, but from a later release."""


def describe_request(source: Any, mask: Any, settings: Settings) -> Record:
    """Return what must be equal for a saved result to stand in for a new one."""
    return {
        "source": _identify(source),
        "mask": None if mask is None else _identify(mask),
        "requested": dataclasses.asdict(settings),
    }


def make_record(found: Segmentation, files: dict[str, bytes], saving_seconds: float) -> Record:
    height, width = found.labels.shape
    return {
        "format_version": FORMAT_VERSION,
        "msseg_version": __version__,
        **found.provenance,
        "settings": dataclasses.asdict(found.plan.settings),
        "width": width,
        "height": height,
        "features": found.plan.features,
        "clusters": found.count,
        "notices": found.notices,
        "timing": {"segment": round(found.seconds, 3), "save": round(saving_seconds, 3)},
        "files": {suffix: hashlib.sha256(data).hexdigest() for suffix, data in files.items()},
    }


def encode_record(record: Record) -> bytes:
    return json.dumps(record, indent=2).encode() + b"\n"


def read_record(path: Path) -> Record:
    try:
        with path.open("rb") as file:
            record = json.loads(file.read(_LONGEST))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (ValueError, RecursionError):
        record = None
    version = record.get("format_version") if isinstance(record, dict) else None
    if record and isinstance(version, int):
        if version > FORMAT_VERSION:
            raise NewerFormatError(
                f"{path}: has format version {version}, and this msseg reads up to"
                f" {FORMAT_VERSION}; upgrade msseg"
            )
        if all(isinstance(record.get(name), kind) for name, kind in _FIELDS.items()):
            return record
    raise InputError(f"{path}: is not the NAME.json of an msseg result")


def answers(record: Record, request: Record) -> bool:
    """Tell whether a record is of the same content and settings, by this version of msseg."""
    masks = [(each.get("mask") or {}).get("sha256") for each in (record, request)]
    return (
        record["msseg_version"] == __version__
        and record["source"].get("sha256") == request["source"]["sha256"]
        and masks[0] == masks[1]
        and request["requested"] in (record.get("requested"), record["settings"])
    )


def same_input(record: Record, request: Record) -> bool:
    """Tell whether a record is of this content, or of an earlier state of this very file."""
    return any(record["source"].get(key) == request["source"][key] for key in ("sha256", "path"))


def file_hash(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _identify(source: Any) -> dict[str, str | None]:
    if isinstance(source, str | os.PathLike):
        try:
            return {"path": os.path.realpath(source), "sha256": file_hash(source)}
        except OSError as error:
            raise InputError(f"{os.fsdecode(source)}: {str(error.strerror).lower()}") from None
    import numpy as np

    return {"path": None, "sha256": hashlib.sha256(np.ascontiguousarray(source).data).hexdigest()}

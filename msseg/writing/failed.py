"""The hidden list of an output folder's pictures that failed, which `msseg view` shows."""

import contextlib
import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from msseg.errors import OutputError
from msseg.writing.folder import replace_file, writing_to

_LIST = ".msseg-failed.json"


class Failure(NamedTuple):
    error: str
    time: float


def read_failures(out: Path) -> dict[str, Failure]:
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        listed = json.loads((out / _LIST).read_bytes())
        return {name: Failure(str(error), float(when)) for name, (error, when) in listed.items()}
    return {}


def note_failures(out: Path, errors: Mapping[str, str]) -> None:
    """Take each picture's error, empty if it was done. No folder is made for a failure alone."""
    if not (out / _LIST).exists() and not (out.is_dir() and any(errors.values())):
        return
    with contextlib.suppress(OutputError), writing_to(out):  # the errors have been said already
        latest = read_failures(out) | {n: Failure(e, time.time()) for n, e in errors.items()}
        if left := {name: failure for name, failure in latest.items() if failure.error}:
            replace_file(out / _LIST, json.dumps(left, indent=1).encode())
        else:
            (out / _LIST).unlink(missing_ok=True)

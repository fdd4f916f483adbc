"""The hidden list of an output folder's pictures that failed, which `msseg view` shows."""

import contextlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from msseg.errors import OutputError
from msseg.results.folder import replace_file, writing_to

_LIST = ".msseg-failed.json"


class Failure(NamedTuple):
    error: str
    source: str
    time: float


def read_failures(out: Path) -> dict[str, Failure]:
    """Leave out the pictures that were since removed from their folder."""
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        listed = json.loads((out / _LIST).read_bytes())
        return {
            name: Failure(str(error), source, float(when))
            for name, (error, source, when) in listed.items()
            if os.path.lexists(source) or not os.path.isdir(os.path.dirname(source))
        }
    return {}


def note_failures(out: Path, news: Mapping[str, Failure | None]) -> None:
    """Take each picture's failure, or None if it was done. No folder is made for a failure."""
    if not (out / _LIST).exists() and not (out.is_dir() and any(news.values())):
        return
    with contextlib.suppress(OutputError), writing_to(out):  # the errors have been said already
        latest = {**read_failures(out), **news}
        if left := {name: failure for name, failure in latest.items() if failure}:
            replace_file(out / _LIST, json.dumps(left, indent=1).encode())
        else:
            (out / _LIST).unlink(missing_ok=True)

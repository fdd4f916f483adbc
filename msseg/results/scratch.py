"""The hidden folder beside a result, where its tiles wait until it is finished."""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from msseg.errors import InputError, OptionError, OutputError
from msseg.results.committing import Place
from msseg.results.folder import FolderError, explained_writing, locked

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

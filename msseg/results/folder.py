"""An output folder: checking it, locking it, replacing its files, and its list of failed images.

Light to import.
"""

import contextlib
import errno
import io
import json
import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

from msseg.errors import OutputError, printable

# Exists while a process writes to the folder, and after one died doing so.
_LOCK_FILE = ".msseg-lock"
# Starts the name of a file that is still being written.
_PARTIAL_PREFIX = ".msseg-partial-"
# Lists the images that failed, for `msseg view`.
_FAILURES_FILE = ".msseg-failed.json"
# The size of a trial file: less than any result, and more than a file system keeps in an inode.
_PROBE_BYTES = 1 << 13
# How often to try for a lock whose file keeps vanishing, or cannot be opened.
_LOCK_ATTEMPTS = 100
# How long to wait between looks at a lock that another process holds.
_LOCK_POLL_SECONDS = 0.01
_DISK_FULL_ERRORS = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))


class FolderError(OutputError):
    """A folder cannot be written to, as against one of its files being in the way."""


class DiskFullError(FolderError):
    """The disk or the quota is full, so further results would fail as well."""


class Failure(NamedTuple):
    """Why and when an image could not be segmented."""

    error: str
    source: str  # the image's path, which is absolute in memory and relative in the file
    time: float  # seconds since the epoch


# Where a file is written: on disk, or in memory.
Target = Path | io.BytesIO


def opened(target: Target) -> contextlib.AbstractContextManager[BinaryIO]:
    """Return a target as a binary file to write to. One in memory stays open afterwards."""
    return target.open("wb") if isinstance(target, Path) else contextlib.nullcontext(target)


def check_writable(folder: Path) -> None:
    """Raise FolderError now if writing here would fail later. Leaves nothing behind."""
    with (
        explained_writing(folder),
        tempfile.TemporaryFile(dir=_nearest_existing(folder), prefix=_PARTIAL_PREFIX) as file,
    ):
        file.write(os.urandom(_PROBE_BYTES))


def is_name_too_long(path: Path) -> bool:
    """Tell whether the disk that a file would go to refuses its name."""
    try:
        (_nearest_existing(path.parent) / path.name).lstat()
    except OSError as error:
        return error.errno == errno.ENAMETOOLONG
    return False


def relative_path(path: str | Path, folder: Path) -> str:
    """Return a path as it is written into a folder's files, which tell nothing of the machine."""
    real_path = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    try:
        # The folder's real path too, since ".." leads out of a symlink's target.
        return Path(os.path.relpath(real_path, os.path.realpath(folder))).as_posix()
    except ValueError:  # on another Windows drive
        return os.path.basename(path)


def ignores_case(folder: Path) -> bool:
    """Tell whether a.png and A.png would be one file here."""
    with (
        contextlib.suppress(OSError),
        tempfile.NamedTemporaryFile(dir=_nearest_existing(folder), prefix=_PARTIAL_PREFIX) as file,
    ):
        probe = Path(file.name)
        return os.path.exists(probe.with_name(probe.name.upper()))
    return False


@contextlib.contextmanager
def explained_writing(folder: Path) -> Iterator[None]:
    """Turn the system's errors into a FolderError that names the folder."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        kind = DiskFullError if error.errno in _DISK_FULL_ERRORS else FolderError
        raise kind(f"cannot write to {folder}: {str(error.strerror or error).lower()}") from error


@contextlib.contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Make the folder and hold its lock. The system's errors become a FolderError."""
    with explained_writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder):
            yield


@contextlib.contextmanager
def made_for_now(folder: Path) -> Iterator[None]:
    """Make a folder, and afterwards remove what was made for it, if that has stayed empty."""
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            for path in missing:
                path.rmdir()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder's lock, if one can be had, and remove a dead writer's partial files."""
    lock_file = folder / _LOCK_FILE
    may_have_crashed = lock_file.exists()
    with contextlib.ExitStack() as cleanup:
        if _acquire(lock_file, cleanup) and may_have_crashed:
            for partial in folder.glob(f"{_PARTIAL_PREFIX}*"):
                _remove_quietly(partial)
        yield


def tidy(folder: Path) -> None:
    """Remove what a writer that died has left in a folder, after waiting for a live one."""
    with contextlib.suppress(OSError):
        if (folder / _LOCK_FILE).exists():
            with locked(folder):
                pass


@contextlib.contextmanager
def replacing(contents: Mapping[Path, bytes | Iterable[bytes] | Path]) -> Iterator[None]:
    """Write hidden partial files on entry, and on exit rename them to their paths, in order.

    Content that is a path is a synced file on the same disk, which is moved. After an error, no
    partial file is left. The caller holds the folder's lock.
    """
    partials = {path: path.with_name(f"{_PARTIAL_PREFIX}{uuid.uuid4().hex}") for path in contents}
    try:
        for path, content in contents.items():
            if isinstance(content, Path):
                content.replace(partials[path])
                continue
            if isinstance(content, bytes):
                partials[path].write_bytes(content)
            else:
                with partials[path].open("wb") as file:
                    file.writelines(content)
            sync(partials[path])
        yield
        for path, partial in partials.items():
            partial.replace(path)
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)


def replace_file(path: Path, data: bytes) -> None:
    """Replace one file atomically. The caller holds the folder's lock."""
    with replacing({path: data}):
        pass


def commit_file(path: Path, data: bytes) -> None:
    """Take the folder's lock, and replace one file atomically."""
    with writing_to(path.parent):
        replace_file(path, data)


def sync(path: Path) -> None:
    """Flush a file to the disk, so that a power cut after its renaming cannot truncate it."""
    with path.open("r+b") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some shares cannot sync
                raise


def with_relative_paths(message: str, out: Path) -> str:
    """Return a message in which every absolute path starts from `out` instead."""
    real = out.resolve()
    # A path may hold spaces, so only its start can be found: `out`, or a folder above it.
    folders = [(0, out.absolute()), *enumerate([real, *real.parents])]
    steps = {printable(os.path.join(folder, "")): "../" * ups for ups, folder in folders}
    starts = "|".join(map(re.escape, steps))
    return re.sub(rf"""(?<![^\s'"(])({starts})(?=\S)""", lambda match: steps[match[1]], message)


def read_failures(out: Path) -> dict[str, Failure]:
    """Return a folder's failed images by name, but not those that have since been removed."""
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        listed = json.loads((out / _FAILURES_FILE).read_bytes())
        failures = {}
        for name, (error, source, time) in listed.items():
            source = os.path.normpath(os.path.join(os.path.realpath(out), source))
            if os.path.lexists(source) or not os.path.isdir(os.path.dirname(source)):
                failures[name] = Failure(str(error), source, float(time))
        return failures
    return {}


def note_failures(out: Path, outcomes: Mapping[str, Failure | None]) -> None:
    """Update a folder's list of failed images. None stands for an image that is now done."""
    path = out / _FAILURES_FILE
    if not path.exists() and not (out.is_dir() and any(outcomes.values())):
        return  # no folder is made for a failure alone
    with contextlib.suppress(OutputError), writing_to(out):  # the user has seen the errors already
        latest = {**read_failures(out), **outcomes}
        failures = {
            name: (
                with_relative_paths(failure.error, out),
                relative_path(failure.source, out),
                failure.time,
            )
            for name, failure in latest.items()
            if failure
        }
        if failures:
            replace_file(path, json.dumps(failures, indent=1).encode())
        else:
            path.unlink(missing_ok=True)


def _acquire(lock_file: Path, cleanup: contextlib.ExitStack) -> bool:
    """Wait for a lock and hold it until `cleanup` closes. Return False if none can be had."""
    from filelock import FileLock  # slow to import, and a run that writes nothing needs no lock

    def check_not_removed(descriptor: int) -> None:
        if not os.path.samestat(os.fstat(descriptor), lock_file.stat()):
            raise FileNotFoundError(lock_file)

    lock = FileLock(
        lock_file,
        mode=0o666,  # other users who share the folder must be able to take it
        poll_interval=_LOCK_POLL_SECONDS,
        fallback_to_soft=False,  # a soft lock can outlive its holder, and block everyone
        on_acquired=check_not_removed,
    )
    for _ in range(_LOCK_ATTEMPTS):
        try:
            lock_file.parent.mkdir(parents=True, exist_ok=True)
            cleanup.enter_context(lock)
        except (FileNotFoundError, FileExistsError, PermissionError):
            continue  # the last holder may remove the file, and its folder too, at any moment
        except OSError:  # a file system without locks
            _remove_quietly(lock_file)
            return False
        if os.name != "nt":  # there, filelock removes the file itself
            cleanup.callback(_remove_quietly, lock_file)  # while the lock is still held
        return True
    return False


def _remove_quietly(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))

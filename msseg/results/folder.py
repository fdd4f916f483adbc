"""An output folder: whether it can be written, its lock, and its partial files."""

import contextlib
import errno
import json
import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

from msseg.errors import OutputError

_LOCK, _PARTIAL = ".msseg-lock", ".msseg-partial-"
_PROBE_BYTES = 1 << 13  # less than any result, and more than a file system keeps in an inode
_TRIES = 100
_FULL = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))


class FolderError(OutputError):
    """A folder cannot be written to, as against one of its files being in the way."""


class DiskFullError(FolderError):
    """Further results would fail as well."""


def check_writable(folder: Path) -> None:
    """Raise FolderError now if writing here would fail later. Leaves nothing behind."""
    with (
        explained_writing(folder),
        tempfile.TemporaryFile(dir=_nearest(folder), prefix=_PARTIAL) as file,
    ):
        file.write(os.urandom(_PROBE_BYTES))


def ignores_case(folder: Path) -> bool:
    """Tell whether a.png and A.png would be one file here."""
    with (
        contextlib.suppress(OSError),
        tempfile.NamedTemporaryFile(dir=_nearest(folder), prefix=_PARTIAL) as file,
    ):
        probe = Path(file.name)
        return os.path.exists(probe.with_name(probe.name.upper()))
    return False


@contextlib.contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Make the folder and hold its lock."""
    with explained_writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder):
            yield


def opened(target: Path | BinaryIO) -> contextlib.AbstractContextManager[BinaryIO]:
    return target.open("wb") if isinstance(target, Path) else contextlib.nullcontext(target)


def partial_in(folder: Path) -> Path:
    return folder / f"{_PARTIAL}{uuid.uuid4().hex}"


def write_durably(path: Path, data: bytes) -> None:
    """Once the file is renamed, a power cut must not leave it half written."""
    path.write_bytes(data)
    sync(path)


def sync(path: Path) -> None:
    with path.open("r+b") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some shares cannot sync
                raise


def commit_file(path: Path, data: bytes) -> None:
    """Replace one file that belongs to no single result."""
    with writing_to(path.parent):
        replace_file(path, data)


def replace_file(path: Path, data: bytes) -> None:
    """The caller holds the folder's lock."""
    partial = partial_in(path.parent)
    try:
        write_durably(partial, data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def tidy(folder: Path) -> None:
    """Remove what a writer that died has left in a folder, after waiting for a live one."""
    with contextlib.suppress(OSError):
        if (folder / _LOCK).exists():
            with locked(folder):
                pass


def _nearest(folder: Path) -> Path:
    return next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))


@contextlib.contextmanager
def explained_writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        kind = DiskFullError if error.errno in _FULL else FolderError
        raise kind(f"cannot write to {folder}: {str(error.strerror or error).lower()}") from error


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder's lock, if one can be had. The system frees a dead holder's."""
    path = folder / _LOCK
    abandoned = path.exists()
    descriptor = _acquire(path)
    if descriptor is None:
        yield
        return
    try:
        for litter in folder.glob(_PARTIAL + "*") if abandoned else ():
            with contextlib.suppress(OSError):
                litter.unlink()
        yield
    finally:
        with contextlib.suppress(OSError):
            path.unlink()
        os.close(descriptor)


def _acquire(path: Path) -> int | None:
    try:
        import fcntl
    except ImportError:  # Windows
        return None
    while (descriptor := _open(path)) is not None:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            # The last holder may have removed the file while we waited for it.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    return descriptor
        except OSError:  # a file system without locks
            os.close(descriptor)
            with contextlib.suppress(OSError):
                path.unlink()
            return None
        os.close(descriptor)
    return None


def _open(path: Path) -> int | None:
    """The last holder may remove the file, and its folder too, between any two of these steps."""
    for _ in range(_TRIES):
        with contextlib.suppress(FileNotFoundError, FileExistsError, PermissionError):
            path.parent.mkdir(exist_ok=True)
            try:
                return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            except PermissionError:  # another user's can be locked for reading, except on NFS
                return os.open(path, os.O_RDONLY)
    return None


# The hidden list of an output folder's images that failed, which `msseg view` shows.

_LIST = ".msseg-failed.json"


class Failure(NamedTuple):
    error: str
    source: str
    time: float


def read_failures(out: Path) -> dict[str, Failure]:
    """Leave out the images that were since removed from their folder."""
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        listed = json.loads((out / _LIST).read_bytes())
        return {
            name: Failure(str(error), source, float(when))
            for name, (error, source, when) in listed.items()
            if os.path.lexists(source) or not os.path.isdir(os.path.dirname(source))
        }
    return {}


def note_failures(out: Path, news: Mapping[str, Failure | None]) -> None:
    """Take each image's failure, or None if it was done. No folder is made for a failure."""
    if not (out / _LIST).exists() and not (out.is_dir() and any(news.values())):
        return
    with contextlib.suppress(OutputError), writing_to(out):  # the errors have been said already
        latest = {**read_failures(out), **news}
        if left := {name: failure for name, failure in latest.items() if failure}:
            replace_file(out / _LIST, json.dumps(left, indent=1).encode())
        else:
            (out / _LIST).unlink(missing_ok=True)

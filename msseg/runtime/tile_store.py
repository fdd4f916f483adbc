"""Where the steps of a tiled run leave arrays for one another: in memory, or in a folder."""

import contextlib
import os
import shutil
import threading
import uuid
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

Arrays = Mapping[str, np.ndarray]

_CHECKSUM = "checksum"
_WORTH_MAPPING = 1 << 16  # bytes


class TileStore:
    """Holds a set of named arrays for each step and tile."""

    def __init__(self) -> None:
        self._sets: dict[tuple[str, int], Arrays] = {}

    def put(self, step: str, index: int, arrays: Arrays) -> None:
        self._sets[step, index] = arrays

    def get(self, step: str, index: int) -> Arrays:
        """The caller must leave the arrays unchanged."""
        return self._sets[step, index]

    def array(self, step: str, name: str, index: int) -> np.ndarray | None:
        return self.get(step, index).get(name)

    def holds(self, step: str, index: int) -> bool:
        return (step, index) in self._sets

    def listed(self, step: str) -> set[int]:
        """Return the tiles that seem to have finished a step, at a glance."""
        return {index for name, index in self._sets if name == step}


class DiskTileStore(TileStore):
    """Each set is a folder of .npy files, which appears whole or not at all.

    Nothing is synced, since that would cost more than it saves. A checksum tells instead whether a
    set has survived a power cut.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def put(self, step: str, index: int, arrays: Arrays) -> None:
        partial, final = self.folder / f"partial-{uuid.uuid4().hex}", self._path(step, index)
        partial.mkdir()
        arrays = {name: np.asarray(array, order="C") for name, array in arrays.items()}
        for name, array in arrays.items():
            with open(partial / f"{name}.npy", "wb") as file:
                # NumPy's own writer does not say that the disk is full.
                header = np.lib.format.header_data_from_array_1_0(array)
                np.lib.format.write_array_header_1_0(file, header)
                file.write(_raw(array))
        (partial / _CHECKSUM).write_bytes(_checksum(arrays))
        if not self.holds(step, index):  # or a worker that was given up for dead came first
            shutil.rmtree(final, ignore_errors=True)
            partial.rename(final)
        shutil.rmtree(partial, ignore_errors=True)

    def get(self, step: str, index: int) -> Arrays:
        return _Files(self._path(step, index))

    def holds(self, step: str, index: int) -> bool:
        with contextlib.suppress(OSError, ValueError, EOFError):
            stored = (self._path(step, index) / _CHECKSUM).read_bytes()
            return stored == _checksum(self.get(step, index))
        return False

    def listed(self, step: str) -> set[int]:
        names = (name.rpartition("-") for name in os.listdir(self.folder))
        return {int(index) for name, _, index in names if name == step}

    def _path(self, step: str, index: int) -> Path:
        return self.folder / f"{step}-{index}"


class _Files(Mapping[str, np.ndarray]):
    """The arrays in a folder. Large ones are mapped, so that only what is looked at is read."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._names = [name[:-4] for name in os.listdir(folder) if name.endswith(".npy")]
        self._loaded: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._names:
            raise KeyError(name)
        if name in self._loaded:
            return self._loaded[name]
        path = self._folder / f"{name}.npy"
        if path.stat().st_size > _WORTH_MAPPING:
            # Copy on write, since a read-only array would have every loop compiled a second time.
            return np.asarray(load_array(path, "c"))
        self._loaded[name] = load_array(path)
        return self._loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _checksum(arrays: Arrays) -> bytes:
    return repr([(name, zlib.crc32(_raw(arrays[name]))) for name in sorted(arrays)]).encode()


def _raw(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


# NumPy parses a header with `ast`, which Python 3.11 and 3.12 can fail in two threads at once.
_PARSING = threading.Lock()


def load_array(path: str | Path, mmap_mode: Any = None) -> np.ndarray:
    """Load a .npy file, from any thread."""
    with _PARSING:
        return np.load(path, mmap_mode, allow_pickle=False)


def load_archive(file: IO[bytes]) -> dict[str, np.ndarray]:
    """Load all the arrays of a .npz file, from any thread."""
    with _PARSING, np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)

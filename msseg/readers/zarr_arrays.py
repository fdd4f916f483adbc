"""Read parts of a local Zarr array, and refuse chunks that are cut short."""

import itertools
import math
import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from msseg.readers.failures import hidden_warnings
from msseg.readers.hyperstacks import read_exactly, unpack_at
from msseg.readers.raster import DamageError

_MAX_SLAB_BYTES = 1 << 27
_ABSENT = 2**64 - 1  # a shard's index gives this offset to a chunk that it leaves out


class ZarrArray:
    """An array in a folder, given its metadata."""

    def __init__(self, folder: Path, notes: dict[str, Any]) -> None:
        import zarr
        from zarr.storage import LocalStore, StorePath

        codecs = notes.get("codecs") or [*(notes.get("filters") or ()), notes.get("compressor")]
        if "pickle" in str(codecs):  # decoding it would run the file's code
            raise NotImplementedError("pickled chunks")
        if notes["zarr_format"] == 2 and "dimension_separator" not in notes:
            # OME-Zarr had chunks in subfolders before Zarr had a way to say so.
            with os.scandir(folder) as entries:
                chunk = next((each for each in entries if each.name[0].isdigit()), None)
            notes = notes | {"dimension_separator": "/" if chunk and chunk.is_dir() else "."}
        with hidden_warnings("zarr"):
            self.array: Any = zarr.Array.from_dict(
                StorePath(LocalStore(folder, read_only=True)), notes
            )
        self._folder = folder
        self._last_codec: dict[str, Any] = next(filter(None, codecs[::-1]), {})
        self._slab: tuple[list[slice], np.ndarray] | None = None

    def read(self, index: list[int | slice]) -> np.ndarray:
        """Return a part. The rest of its chunks is kept, since the next planes often lie there."""
        sides = [each.stop - each.start for each in index if isinstance(each, slice)]
        room = max(_MAX_SLAB_BYTES // (math.prod(sides) * self.array.dtype.itemsize), 1)
        box: list[slice] = []
        for at, chunk, size in zip(
            index[::-1], self.array.chunks[::-1], self.array.shape[::-1], strict=True
        ):
            if isinstance(at, int):
                depth = min(chunk, size, room)
                room //= depth
                at = slice(at - at % depth, min(at - at % depth + depth, size))
            box.insert(0, at)
        if not self._slab or self._slab[0] != box:
            self._check_chunks(box)
            with hidden_warnings("zarr"):
                self._slab = box, self.array[*box]
        pairs = zip(index, box, strict=True)
        inside = [at - span.start if isinstance(at, int) else slice(None) for at, span in pairs]
        return self._slab[1][*inside]

    def _check_chunks(self, box: list[slice]) -> None:
        """Raise DamageError if a file that holds part of a box is cut short."""
        sides = zip(box, self.array.shards or self.array.chunks, strict=True)
        spans = [range(span.start // side, (span.stop - 1) // side + 1) for span, side in sides]
        for key in map(self.array.metadata.encode_chunk_key, itertools.product(*spans)):
            path = self._folder / key
            if not path.exists():  # which stands for the fill value
                continue
            try:
                if not path.is_file():  # opening a pipe could wait for ever
                    raise DamageError
                with path.open("rb") as file:
                    read_exactly(file, self._length(file), 0)
            except DamageError:
                raise DamageError(f"its chunk {self._folder.name}/{key} is incomplete") from None

    def _length(self, file: BinaryIO) -> int:
        """Return the least length of a chunk's file.

        Blosc reads past the end of its input, and zarr takes what a shard lacks for the fill
        value. The other codecs notice for themselves.
        """
        name = self._last_codec.get("name") or self._last_codec.get("id", "")
        if "blosc" in name:
            return unpack_at(file, 12, "<I")[0]
        if name != "sharding_indexed":
            return 1
        options = self._last_codec["configuration"]
        size = (
            16
            * math.prod(self.array.shards or self.array.chunks)
            // math.prod(options["chunk_shape"])
        )
        start = 0
        if options.get("index_location", "end") == "end":
            start = (
                file.seek(0, os.SEEK_END) - size - 4 * ("crc32c" in str(options["index_codecs"]))
            )
        order = ">" if "'big'" in str(options["index_codecs"]) else "<"
        entries = np.frombuffer(read_exactly(file, start, size), f"{order}u8").reshape(-1, 2)
        return int(entries[entries[:, 0] != _ABSENT].sum(axis=1, dtype=float).max(initial=0))

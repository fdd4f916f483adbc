"""Read NumPy's files from any thread.

NumPy parses a header with `ast`, which Python 3.11 and 3.12 can fail in two threads at once.
"""

import threading
from pathlib import Path
from typing import IO, Any

import numpy as np

_PARSING = threading.Lock()


def load_array(path: str | Path, mmap_mode: Any = None) -> np.ndarray:
    with _PARSING:
        return np.load(path, mmap_mode, allow_pickle=False)


def load_archive(file: IO[bytes]) -> dict[str, np.ndarray]:
    with _PARSING, np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)

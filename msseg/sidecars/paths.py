"""Tell the kinds of input apart. Light to import."""

import os
from typing import Any


def is_path(image: Any) -> bool:
    return isinstance(image, str | os.PathLike)


def is_stack(image: Any) -> bool:
    """Tell whether an input is a list of files, which hold the bands of one picture."""
    return isinstance(image, list | tuple) and len(image) > 0 and all(map(is_path, image))

"""Spell paths from the page's folder, so that a page that is passed on says nothing of the machine.

Light to import.
"""

import os
import re
from pathlib import Path

from msseg.errors import printable


def relative_path(path: str | Path, out: Path) -> str:
    """Return a file's path from `out`, in a form that no command takes for an option."""
    try:
        relative = Path(os.path.relpath(os.path.realpath(path), os.path.realpath(out))).as_posix()
    except ValueError:  # no such path leads to another Windows drive
        return str(path)
    return f"./{relative}" if relative.startswith("-") else relative


def with_relative_paths(message: str, out: Path) -> str:
    """Return a message in which every absolute path starts from `out` instead."""
    real = out.resolve()
    # A path may hold spaces, so only its start can be found: `out`, or a folder above it.
    folders = [(0, out.absolute()), *enumerate([real, *real.parents])]
    steps = {printable(os.path.join(folder, "")): "../" * ups for ups, folder in folders}
    starts = "|".join(map(re.escape, steps))
    return re.sub(rf"""(?<![^\s'"(])({starts})(?=\S)""", lambda match: steps[match[1]], message)

"""Keep absolute paths out of the page's messages, since a page may be passed on.

Light to import.
"""

import os
import re
from pathlib import Path

from msseg.errors import printable


def with_relative_paths(message: str, out: Path) -> str:
    """Return a message in which every absolute path starts from `out` instead."""
    real = out.resolve()
    # A path may hold spaces, so only its start can be found: `out`, or a folder above it.
    folders = [(0, out.absolute()), *enumerate([real, *real.parents])]
    steps = {printable(os.path.join(folder, "")): "../" * ups for ups, folder in folders}
    starts = "|".join(map(re.escape, steps))
    return re.sub(rf"""(?<![^\s'"(])({starts})(?=\S)""", lambda match: steps[match[1]], message)

"""How the work is followed as it goes. Light to import."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from msseg.errors import OptionError


class Progress(NamedTuple):
    """Passed to a `progress` callback after each partition.

    For an image in tiles, `done` over `total` is the share of the work, and the rest is empty.
    """

    done: int  # partitions so far
    total: int
    domain: str  # its features' names; empty for the last partition
    scale: int  # from 1; 0 for the last partition


class Listener(NamedTuple):
    """The callbacks that hear of one image's work."""

    progress: Callable[[Progress], None] | None = None
    warn: Callable[[str], None] = functools.partial(warnings.warn, category=RuntimeWarning)
    # Gets a notice that is known before the work starts. The result has it too.
    hint: Callable[[str], None] | None = None
    # Gets (done, total) of a streamed image, in place of `progress`.
    tiles: Callable[[int, int], None] | None = None
    # Gets the `Trace` of an image's selection, which is kept only if this is set.
    trace: Callable[[Any], None] | None = None

    @classmethod
    def of(cls, progress: Any) -> "Listener":
        """Return a listener for the `progress` argument of a public function."""
        if progress is not None and not callable(progress):
            raise OptionError("progress must be a function of one argument, such as print")
        return cls(progress)

    def report(self, progress: Progress) -> None:
        if self.progress is not None:
            self.progress(progress)

    def report_share(self, done: int, total: int) -> None:
        """Report work that is not counted in partitions."""
        self.report(Progress(done, total, "", 0))

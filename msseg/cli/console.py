"""What the commands print, and their exit statuses. Light to import.

Results go to stdout; progress, notices and errors go to stderr. Either stream may be closed, full,
or a pipe that nobody reads, and the work goes on.
"""

from __future__ import annotations

import contextlib
import errno
import json
import os
import sys
import threading
import time
from collections import Counter
from typing import TYPE_CHECKING, Any

import click

from msseg.errors import printable
from msseg.options.settings import spell_choices, spell_count

if TYPE_CHECKING:
    from msseg.pipeline.job import Outcome
    from msseg.runtime.progress import Progress

# Exit statuses.
DONE = 0
FAILED = 1  # some input failed
MISUSED = 2  # wrong usage; nothing was done
INTERRUPTED = 130  # by Ctrl-C

# tqdm's formats, for images or partitions, and for a tiled image, whose steps are not counted.
_COUNTING_BAR = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt}, {remaining} left"
_TILES_BAR = "{desc} {percentage:3.0f}%|{bar}| {remaining} left"
_COMPILING_BAR = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt}"  # loops differ in length
_REMEMBERED_NOTICES = 100  # so many different ones are never repeated
_MAX_STRETCH_RATIO = 2  # between two 8-bit images whose results count as comparable

_stdout_failed = False


def say(line: str, err: bool = False) -> None:
    """Print a line to stdout, or with `err` to stderr, if that can be done."""
    stream = sys.stderr if err else sys.stdout
    encoding = stream.encoding or "utf-8"
    try:
        click.echo(line.encode(encoding, "backslashreplace").decode(encoding), err=err)
    except OSError as error:
        abandon_stream(error, err)


def only_value(context: click.Context, option: click.Parameter, values: tuple[Any, ...]) -> Any:
    """Refuse an option that is given twice, of which click would drop the first in silence."""
    if len(set(values)) > 1 and not context.resilient_parsing:
        say(f"msseg: {option.opts[-1]} is given {len(values)} times; give it once", err=True)
        sys.exit(MISUSED)
    return values[0] if values else None


def open_closed_streams() -> None:
    """Open the null device for each standard stream that is closed.

    Otherwise the next file opened would get that descriptor, and with it a library's messages.
    """
    for descriptor, (name, mode) in enumerate([("stdin", "r"), ("stdout", "w"), ("stderr", "w")]):
        if getattr(sys, name) is None:
            _redirect_to_null(descriptor)
            setattr(sys, name, os.fdopen(descriptor, mode, closefd=False))


def abandon_stream(error: OSError, err: bool = False) -> None:
    """Discard all further output to stdout, or with `err` to stderr, after a failed write."""
    global _stdout_failed
    with contextlib.suppress(OSError):
        _redirect_to_null((sys.stderr if err else sys.stdout).fileno())
    if not err and error.errno not in (errno.EPIPE, errno.EBADF):
        _stdout_failed = True
        say(f"msseg: cannot write to stdout: {str(error.strerror).lower()}", err=True)


def stdout_failed() -> bool:
    """Tell whether stdout lost a line that somebody wanted, as on a full disk."""
    return _stdout_failed


class Console:
    """Shows a batch as it runs: a line an image, notices, and a progress bar on a terminal."""

    def __init__(self, as_json: bool, quiet: bool, last_hint: str | None = None) -> None:
        self._last_hint = last_hint  # said at the end, if there is a result
        self._as_json = as_json
        self._quiet = quiet
        self._shows_bar = not quiet and sys.stderr.isatty()
        self._bar: Any = None
        self._image_count = 0
        self._status_counts: Counter[str] = Counter()
        self._tiled_title = ""  # of the last image that was done in tiles
        self._notices_shown: set[str] = set()
        self._first_settings: dict[str, Any] = {}
        self._ranges_differ = False
        self._started = time.perf_counter()

    def begin(self, image_count: int) -> None:
        """Start a batch of so many images."""
        self._image_count = image_count
        if image_count > 1:
            self._open_bar(image_count, "images")

    def progress(self, progress: Progress) -> None:
        """Show how far a single image is."""
        if self._bar is None:
            self._open_bar(progress.total, "")
        if self._bar is not None:
            stage = f"domain {progress.domain}, scale {progress.scale}"
            self._bar.set_description_str(stage if progress.domain else "finishing", refresh=False)
            self._bar.update()

    def tiles(self, title: str, done: int, total: int) -> None:
        """Show how far a large image is. Its bar takes the place of any other."""
        if title != self._tiled_title:
            self._tiled_title = title
            self._remove_bar()
            self._open_bar(total, printable(title), _TILES_BAR)
        if self._bar is not None:
            self._bar.total = total
            self._bar.update(done - self._bar.n)

    def compiling(self, done: int, total: int) -> None:
        """Show how many loops have been compiled, unless a batch has its own bar."""
        if self._image_count > 1 or self._tiled_title:
            return
        if not done:
            self._remove_bar()
            self._open_bar(total, "compiling", _COMPILING_BAR)
        elif done == total:
            self._remove_bar()
        elif self._bar is not None:
            self._bar.update()

    def notice(self, line: str) -> None:
        """Say something once, however many workers or loops bring it up."""
        if not self._quiet and line not in self._notices_shown:
            if len(self._notices_shown) < _REMEMBERED_NOTICES:
                self._notices_shown.add(line)
            self.error(line)

    def error(self, line: str) -> None:
        """Print a line to stderr, even under --quiet."""
        self._print(f"msseg: {printable(line)}", err=True)

    def report(self, outcome: Outcome) -> None:
        """Print how one job ended, with its notices."""
        job, record = outcome.job, outcome.record
        self._status_counts[_status(outcome)] += 1
        if self._image_count == 1:
            self.close_bar()
        elif self._tiled_title:
            self._remove_bar()
        if record is None:
            self.error(outcome.error)
        else:
            for line in record.get("notices", ()):
                self.notice(f"{job.title}: {line}")
            if choices := spell_choices(record["requested"], record["settings"]):
                self.notice(f"{job.title}: {choices}")
            if record["settings"]["stretch"]:  # images without one have shared their range
                self._first_settings = self._first_settings or record["settings"]
                if not _have_like_ranges(self._first_settings, record["settings"]):
                    self._ranges_differ = True
        if self._as_json:
            self._print(json.dumps(_json_fields(outcome)))
        elif record is not None:
            count = spell_count(record["clusters"], record["settings"])
            duration = "already done" if outcome.reused else f"{outcome.seconds:.2f} s"
            self._print(printable(f"{job.title}: {count}, {duration} -> {job.place.path('*')}"))
        if self._bar is not None:
            self._bar.update()

    def end(self, together: bool) -> None:
        """Sum up the batch. `together` tells whether its images were measured together."""
        self.close_bar()
        if self._ranges_differ and not together:
            self.notice(
                "the images got different stretches, so their results are not comparable;"
                " --together measures them once for all"
            )
        if self._last_hint and self._status_counts.keys() - {"failed"}:
            self.notice(self._last_hint)
        if self._image_count > 1:
            counts = self._status_counts
            summary = (
                f"{counts['done']} segmented, {counts['reused']} already done,"
                f" {counts['failed']} failed, in {time.perf_counter() - self._started:.1f} s"
            )
            if counts["failed"]:
                self.error(summary)
            else:
                self.notice(summary)

    def close_bar(self) -> None:
        """Remove the progress bar, and show no other."""
        self._shows_bar = False
        self._remove_bar()

    def _open_bar(self, total: int, title: str, bar_format: str = _COUNTING_BAR) -> None:
        if not self._shows_bar:
            return
        from tqdm import tqdm

        tqdm.set_lock(threading.RLock())  # its own is a semaphore, which Ctrl-C would leak
        tqdm.monitor_interval = 0  # its thread would keep the workers from being forked
        self._bar = tqdm(
            total=total,
            desc=title,
            bar_format=bar_format,
            leave=False,
            miniters=0,  # without that thread, the clock must be read at every update
            smoothing=0 if self._tiled_title else 0.3,  # tiles' steps differ too much in pace
        )

    def _remove_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _print(self, line: str, err: bool = False) -> None:
        """Print a line above the progress bar."""
        with contextlib.nullcontext() if self._bar is None else self._bar.external_write_mode():
            say(line, err)


def _redirect_to_null(descriptor: int) -> None:
    null = os.open(os.devnull, os.O_RDWR)
    if null != descriptor:
        os.dup2(null, descriptor)
        os.close(null)
    os.set_inheritable(descriptor, True)


def _status(outcome: Outcome) -> str:
    if outcome.record is None:
        return "failed"
    return "reused" if outcome.reused else "done"


def _json_fields(outcome: Outcome) -> dict[str, Any]:
    """Return what --json prints for one image."""
    job = outcome.job
    fields: dict[str, Any] = {
        "name": job.place.name,
        "source": str(job.path),
        "status": _status(outcome),
    }
    if job.frame is not None:
        fields["frame"] = job.frame
    if outcome.record is None:
        return fields | {"error": outcome.error}
    return fields | {
        "clusters": outcome.record["clusters"],
        "seconds": round(outcome.seconds, 3),
        "result": str(job.place.record_path),
        "settings": outcome.record["settings"],
    }


def _have_like_ranges(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Tell whether two records' settings scale the samples alike enough to compare the results."""
    if first["range"] != second["range"]:
        return False
    stretches = [settings["stretch"] for settings in (first, second)]
    if first["range"] != [0, 255]:
        return stretches[0] == stretches[1]
    # No two photographs have quite the same stretch, so theirs must differ widely.
    narrow, wide = sorted(map(_widest_span, stretches))
    return wide <= _MAX_STRETCH_RATIO * narrow


def _widest_span(stretch: list) -> float:
    """Return the largest `high - low` of a stretch, which is one pair or one for each band."""
    pairs = stretch if isinstance(stretch[0], list) else [stretch]
    return max(high - low for low, high in pairs)

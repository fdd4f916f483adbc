"""Exit statuses."""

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

DONE, FAILED, MISUSED, INTERRUPTED = 0, 1, 2, 130


# Stdout and stderr, either of which may be closed, full, or a pipe that nobody reads.

# Why stdout could not take a line that somebody was waiting for.
loss: str | None = None


def open_closed_streams() -> None:
    """Or the next file opened would get a stream's number, and with it a library's messages."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            _discard(number)
            setattr(sys, name, os.fdopen(number, "w" if number else "r", closefd=False))


def say(line: str, err: bool = False) -> None:
    """Print a line if that can be done. The work goes on either way."""
    stream = sys.stderr if err else sys.stdout
    encoding = stream.encoding or "utf-8"
    try:
        click.echo(line.encode(encoding, "backslashreplace").decode(encoding), err=err)
    except OSError as error:
        give_up(error, err)


def give_up(error: OSError, err: bool = False) -> None:
    global loss
    with contextlib.suppress(OSError):
        _discard((sys.stderr if err else sys.stdout).fileno())
    if not err and error.errno not in (errno.EPIPE, errno.EBADF):
        loss = str(error.strerror).lower()
        say(f"msseg: cannot write to stdout: {loss}", err=True)


def _discard(number: int) -> None:
    nothing = os.open(os.devnull, os.O_RDWR)
    if nothing != number:
        os.dup2(nothing, number)
        os.close(nothing)
    os.set_inheritable(number, True)


# What a batch says: a line an image on stdout; progress, notices and errors on stderr.

if TYPE_CHECKING:
    from msseg.pipeline.job import Outcome
    from msseg.runtime.progress import Progress

_BAR = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt}, {remaining} left"
_TILES_BAR = "{desc} {percentage:3.0f}%|{bar}| {remaining} left"
_REMEMBERED_NOTICES = 100
_UNLIKE = 2  # the ratio of two 8-bit images' stretches that deserves a word


class Console:
    def __init__(self, as_json: bool, quiet: bool) -> None:
        self.tally: Counter[str] = Counter()
        self._as_json, self._quiet = as_json, quiet
        self._shows_bar = not quiet and sys.stderr.isatty()
        self._bar: Any = None
        self._images = 0
        self._tiled = ""  # the last image that was done in tiles
        self._said: set[str] = set()
        self._first_settings: dict[str, Any] = {}
        self._ranges_differ = False
        self._started = time.perf_counter()

    def begin(self, images: int) -> None:
        self._images = images
        if images > 1:
            self._open_bar(images, "images")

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
        if title != self._tiled:
            self._tiled = title
            self._remove_bar()
            self._open_bar(total, printable(title), _TILES_BAR)
        if self._bar is not None:
            self._bar.total = total
            self._bar.update(done - self._bar.n)

    def notice(self, line: str) -> None:
        """Say something once, however many workers or loops bring it up."""
        if not self._quiet and line not in self._said:
            if len(self._said) < _REMEMBERED_NOTICES:
                self._said.add(line)
            self.error(line)

    def error(self, line: str) -> None:
        self._print(f"msseg: {printable(line)}", err=True)

    def report(self, outcome: Outcome) -> None:
        job, record = outcome.job, outcome.record
        status = "failed" if record is None else "reused" if outcome.reused else "done"
        self.tally[status] += 1
        if self._images == 1:
            self.close_bar()
        elif self._tiled:
            self._remove_bar()
        fields: dict[str, Any] = {
            "name": job.place.name,
            "source": str(job.path),
            "status": status,
        }
        if job.frame is not None:
            fields["frame"] = job.frame
        if record is None:
            self.error(outcome.error)
            fields["error"] = outcome.error
        else:
            chosen = spell_choices(record["requested"], record["settings"])
            for line in filter(None, [*record.get("notices", ()), chosen]):
                self.notice(f"{job.title}: {line}")
            self._compare_ranges(record["settings"])
            fields |= {
                "clusters": record["clusters"],
                "seconds": round(outcome.seconds, 3),
                "result": str(job.place.record_path),
                "settings": record["settings"],
            }
        if self._as_json:
            self._print(json.dumps(fields))
        elif record is not None:
            took = "already done" if outcome.reused else f"{outcome.seconds:.2f} s"
            counted = spell_count(record["clusters"], record["settings"])
            self._print(printable(f"{job.title}: {counted}, {took} -> {job.place.path('*')}"))
        if self._bar is not None:
            self._bar.update()

    def end(self, together: bool) -> None:
        self.close_bar()
        if self._ranges_differ and not together:
            self.notice(
                "the images got different ranges, so their results are not comparable;"
                " --together measures them once for all"
            )
        if self._images > 1:
            done, reused, failed = (self.tally[status] for status in ("done", "reused", "failed"))
            seconds = time.perf_counter() - self._started
            summary = (
                f"{done} segmented, {reused} already done, {failed} failed, in {seconds:.1f} s"
            )
            (self.error if failed else self.notice)(summary)

    def close_bar(self) -> None:
        self._shows_bar = False
        self._remove_bar()

    def _remove_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _compare_ranges(self, settings: dict[str, Any]) -> None:
        first = self._first_settings = self._first_settings or settings
        one, other = (each["stretch"] or each["range"] for each in (first, settings))
        eight_bit = settings["range"] == [0, 255]
        self._ranges_differ |= first["range"] != settings["range"] or _differ(one, other, eight_bit)

    def _open_bar(self, total: int, title: str, form: str = _BAR) -> None:
        if self._shows_bar:
            from tqdm import tqdm

            tqdm.set_lock(threading.RLock())  # its own is a semaphore, which Ctrl-C would leak
            smoothing = 0 if self._tiled else 0.3  # the steps of tiles differ too much in pace
            self._bar = tqdm(
                total=total, desc=title, bar_format=form, leave=False, smoothing=smoothing
            )

    def _print(self, line: str, err: bool = False) -> None:
        with contextlib.nullcontext() if self._bar is None else self._bar.external_write_mode():
            say(line, err)


def _differ(one: list, other: list, eight_bit: bool) -> bool:
    """No two photographs have quite the same stretch, so theirs must differ widely."""
    if not eight_bit:
        return one != other
    pairs = [ranges if isinstance(ranges[0], list) else [ranges] for ranges in (one, other)]
    narrow, wide = sorted(max(high - low for low, high in each) for each in pairs)
    return wide > _UNLIKE * narrow

"""What a batch says: a line an image on stdout; progress, notices and errors on stderr."""

from __future__ import annotations

import contextlib
import json
import shlex
import sys
import threading
import time
from collections import Counter
from typing import TYPE_CHECKING, Any

import click

from msseg.errors import printable

if TYPE_CHECKING:
    from msseg.batch.job import Outcome
    from msseg.method.solving import Progress
    from msseg.writing.record import Record

_BAR = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt}, {remaining} left"
_REMEMBERED_NOTICES = 100


class Console:
    def __init__(self, as_json: bool, quiet: bool) -> None:
        self.tally: Counter[str] = Counter()
        self._as_json, self._quiet = as_json, quiet
        self._shows_bar = not quiet and sys.stderr.isatty()
        self._bar: Any = None
        self._pictures = 0
        self._said: set[str] = set()
        self._started = time.perf_counter()

    def begin(self, pictures: int) -> None:
        self._pictures = pictures
        if pictures > 1:
            self._open_bar(pictures, "pictures")

    def progress(self, progress: Progress) -> None:
        """Show how far a single picture is."""
        if self._bar is None:
            self._open_bar(progress.total, "")
        if self._bar is not None:
            stage = f"domain {progress.domain}, scale {progress.scale}"
            self._bar.set_description_str(stage if progress.domain else "finishing", refresh=False)
            self._bar.update()

    def notice(self, line: str) -> None:
        """Say something once, however many workers or loops bring it up."""
        if not self._quiet and line not in self._said:
            if len(self._said) < _REMEMBERED_NOTICES:
                self._said.add(line)
            self.error(line)

    def error(self, line: str) -> None:
        self._print(f"msseg: {printable(line)}", err=True)

    def report(self, outcome: Outcome) -> None:
        item, record = outcome.item, outcome.record
        status = "failed" if record is None else "reused" if outcome.reused else "done"
        self.tally[status] += 1
        if self._pictures == 1:
            self.close_bar()
        fields: dict[str, Any] = {
            "name": item.place.name,
            "source": str(item.source),
            "status": status,
        }
        if record is None:
            self.error(outcome.error)
            fields["error"] = outcome.error
        else:
            for line in [*record.get("notices", ()), *_choices(record)]:
                self.notice(f"{item.source}: {line}")
            fields |= {
                "clusters": record["clusters"],
                "seconds": round(outcome.seconds, 3),
                "result": str(item.place.record_path),
                "settings": record["settings"],
            }
        if self._as_json:
            self._print(json.dumps(fields))
        elif record is not None:
            took = "already done" if outcome.reused else f"{outcome.seconds:.2f} s"
            self._print(
                printable(f"{item.source}: {_count(record)}, {took} -> {item.place.path('*')}")
            )
        if self._bar is not None:
            self._bar.update()

    def end(self) -> None:
        self.close_bar()
        if self._pictures > 1:
            done, reused, failed = (self.tally[status] for status in ("done", "reused", "failed"))
            seconds = time.perf_counter() - self._started
            summary = (
                f"{done} segmented, {reused} already done, {failed} failed, in {seconds:.1f} s"
            )
            (self.error if failed else self.notice)(summary)

    def close_bar(self) -> None:
        self._shows_bar = False
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _open_bar(self, total: int, title: str) -> None:
        if self._shows_bar:
            from tqdm import tqdm

            tqdm.set_lock(threading.RLock())  # its own is a semaphore, which Ctrl-C would leak
            self._bar = tqdm(total=total, desc=title, bar_format=_BAR, leave=False)

    def _print(self, line: str, err: bool = False) -> None:
        stream = sys.stderr if err else sys.stdout
        encoding = stream.encoding or "utf-8"
        with contextlib.nullcontext() if self._bar is None else self._bar.external_write_mode():
            click.echo(line.encode(encoding, "backslashreplace").decode(encoding), err=err)


def _count(record: Record) -> str:
    merged = record["settings"]["regions"] or record["settings"]["min_size"]
    return (
        f"{record['clusters']} {'region' if merged else 'cluster'}{'s' * (record['clusters'] != 1)}"
    )


def _choices(record: Record) -> list[str]:
    """Return what msseg chose for itself, as options that can be passed back."""
    asked, used = record["requested"], record["settings"]
    options = []
    if asked["bandwidths"] != used["bandwidths"]:
        options += ["--bandwidths", used["bandwidths"]]
    if asked["color_space"] is None and used["color_space"] != "rgb":
        options += ["--color-space", used["color_space"]]
    if asked["range"] is None and used["range"] != [0, 255]:
        options += ["--range", ":".join(repr(end).removesuffix(".0") for end in used["range"])]
    return [f"chose {shlex.join(options)}"] if options else []

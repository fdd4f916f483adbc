"""One table of many results, with `file` and `frame` columns."""

import csv
import hashlib
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from msseg.errors import OutputError
from msseg.results.folder import commit_file
from msseg.results.record import file_hash

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", " ")


class Part(NamedTuple):
    file: Path
    frame: int
    table: Path


def write_joined_table(path: Path, parts: Sequence[Part], force: bool) -> None:
    """Replace only a table that is as msseg left it, which a hidden checksum beside it tells."""
    checksum = _checksum(path)
    try:
        data = _join(parts)
        digest = hashlib.sha256(data).hexdigest()
        known = checksum.read_text("ascii", "replace").split() if checksum.exists() else []
        old = file_hash(path) if os.path.exists(path) and os.path.getsize(path) else digest
    except (OSError, UnicodeError, csv.Error) as error:
        raise OutputError(f"cannot join the tables into {path}: {error}") from None
    if not force and old not in (digest, *known):
        raise OutputError(f"{path} was edited or is not msseg's; move it, or pass --force")
    # Both, so that the table is known whether or not the next step is reached.
    commit_file(checksum, f"{digest} {old}\n".encode())
    commit_file(path, data)


def was_joined(path: Path) -> bool:
    return os.path.exists(path) and os.path.exists(_checksum(path))


def _checksum(path: Path) -> Path:
    return path.with_name(f".{path.name}.sha256")


def _join(parts: Sequence[Part]) -> bytes:
    names = dict.fromkeys(["file", "frame"])
    for part in parts:
        with part.table.open(newline="", encoding="utf-8") as file:
            names |= dict.fromkeys(next(csv.reader(file)))
    lines = [csv_line(names)]
    for part in parts:
        # A spreadsheet would run a name such as =cmd.png; with ./ it is text, and still the path.
        name = "./" * str(part.file).startswith(_FORMULA_STARTS) + str(part.file)
        with part.table.open(newline="", encoding="utf-8") as file:
            rows = ({"file": name, "frame": part.frame} | row for row in csv.DictReader(file))
            lines += (csv_line(row.get(column, "") for column in names) for row in rows)
    return "".join(lines).encode(errors="backslashreplace")


def csv_line(cells: Iterable[object]) -> str:
    """Python quotes a cell for a carriage return only if lines end in one."""
    csv.writer(text := io.StringIO(), lineterminator="\r\n").writerow(cells)
    return text.getvalue()[:-2] + "\n"

"""One table of many results, with `file` and `frame` columns. Light to import."""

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

# A spreadsheet may run a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", " ")


class Part(NamedTuple):
    """One result's table, with the input file and the frame that it describes."""

    file: Path
    frame: int
    table: Path


def write_joined_table(path: Path, parts: Sequence[Part], force: bool) -> None:
    """Join the results' tables into one file.

    Unless `force` is set, a file is replaced only if it is as msseg left it. A hidden file of
    checksums beside it tells that.
    """
    checksums = _checksums_path(path)
    try:
        data = _join(parts)
        new_digest = hashlib.sha256(data).hexdigest()
        ours = checksums.read_text("ascii", "replace").split() if checksums.exists() else []
        has_content = os.path.exists(path) and os.path.getsize(path) > 0
        old_digest = file_hash(path) if has_content else new_digest
    except (OSError, UnicodeError, csv.Error) as error:
        raise OutputError(f"cannot join the tables into {path}: {error}") from None
    if not force and old_digest not in (new_digest, *ours):
        raise OutputError(f"{path} was edited or is not msseg's; move it, or pass --force")
    # Both digests, so that the table is known as ours even after a crash between these two lines.
    commit_file(checksums, f"{new_digest} {old_digest}\n".encode())
    commit_file(path, data)


def was_joined(path: Path) -> bool:
    """Tell whether `write_joined_table` has written a file here."""
    return os.path.exists(path) and os.path.exists(_checksums_path(path))


def csv_line(cells: Iterable[object]) -> str:
    """Return one line of CSV, which ends in a line feed."""
    text = io.StringIO()
    # Python quotes a cell for a carriage return only if lines end in one.
    csv.writer(text, lineterminator="\r\n").writerow(cells)
    return text.getvalue().removesuffix("\r\n") + "\n"


def _checksums_path(path: Path) -> Path:
    return path.with_name(f".{path.name}.sha256")


def _join(parts: Sequence[Part]) -> bytes:
    """Return the rows of all tables under all their columns. A cell that one lacks is empty."""
    columns = dict.fromkeys(["file", "frame"])
    for part in parts:
        with part.table.open(newline="", encoding="utf-8") as file:
            columns |= dict.fromkeys(next(csv.reader(file)))
    lines = [csv_line(columns)]
    for part in parts:
        name = str(part.file)
        if name.startswith(_FORMULA_STARTS):
            name = f"./{name}"  # plain text, and still the same path
        with part.table.open(newline="", encoding="utf-8") as file:
            for row in csv.DictReader(file):
                cells = {"file": name, "frame": part.frame} | row
                lines.append(csv_line(cells.get(column, "") for column in columns))
    return "".join(lines).encode(errors="backslashreplace")

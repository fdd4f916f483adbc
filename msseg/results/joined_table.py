"""One table of many results, with `file` and `frame` columns. Light to import."""

import csv
import hashlib
import io
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from msseg.errors import OutputError
from msseg.results.folder import commit_file, relative_path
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

    Unless `force` is set, a file is replaced only if it is as msseg left it, which a hidden file of
    checksums beside it tells, and only if no image would lose its rows.
    """
    checksums = _checksums_path(path)
    try:
        data = _join(parts, path.parent)
        new_digest = hashlib.sha256(data).hexdigest()
        ours = checksums.read_text("ascii", "replace").split() if checksums.exists() else []
        has_content = os.path.exists(path) and os.path.getsize(path) > 0
        old_digest = file_hash(path) if has_content else new_digest
        lost = _images_in(path) - _images_of(parts) if has_content and old_digest in ours else None
    except (OSError, UnicodeError, csv.Error) as error:
        raise OutputError(f"cannot join the tables into {path}: {error}") from None
    if not force and old_digest not in (new_digest, *ours):
        raise OutputError(f"{path} was edited or is not msseg's; move it, or pass --force")
    if lost and not force:
        name, frame = next(iter(lost))
        more = f" and {lost.total() - 1} more" if lost.total() > 1 else ""
        raise OutputError(
            f"{path} stays as it was, since it would lose the rows of {name}, frame {frame}{more};"
            " move it, or pass --force"
        )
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


def _images_in(table: Path) -> Counter[tuple[str, str]]:
    """Count the images of a joined table by file name and frame, however their folder is spelt."""
    with table.open(newline="", encoding="utf-8") as file:
        images = dict.fromkeys((row[0], row[1]) for row in csv.reader(file))
    return Counter((Path(name).name, frame) for name, frame in list(images)[1:])


def _images_of(parts: Sequence[Part]) -> Counter[tuple[str, str]]:
    """Count the images of a new table, as `_images_in` will."""
    return Counter((_as_utf8(part.file.name).decode(), str(part.frame)) for part in parts)


def _as_utf8(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


def _join(parts: Sequence[Part], folder: Path) -> bytes:
    """Return the rows of all tables under all their columns. A cell that one lacks is empty."""
    columns = dict.fromkeys(["file", "frame"])
    for part in parts:
        with part.table.open(newline="", encoding="utf-8") as file:
            columns |= dict.fromkeys(next(csv.reader(file)))
    lines = [csv_line(columns)]
    for part in parts:
        name = relative_path(part.file, folder) if part.file.is_absolute() else str(part.file)
        if name.startswith(_FORMULA_STARTS):
            name = f"./{name}"  # plain text, and still the same path
        with part.table.open(newline="", encoding="utf-8") as file:
            for row in csv.DictReader(file):
                cells = {"file": name, "frame": part.frame} | row
                lines.append(csv_line(cells.get(column, "") for column in columns))
    return _as_utf8("".join(lines))

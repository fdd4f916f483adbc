"""Tables that belong to no one result: those that join many, and those of `msseg measure`.

A hidden file of checksums beside each tells whether it is as msseg left it. Light to import.
"""

import csv
import hashlib
import io
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from msseg.errors import OutputError
from msseg.results.folder import relative_path, replace_file, replacing, writing_to
from msseg.results.record import file_hash

# A spreadsheet may run a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", " ")


class Part(NamedTuple):
    """One result's table, with the input file and the frame that it describes."""

    file: Path
    frame: int
    table: Path
    further: Mapping[str, Sequence[object]] = {}  # columns to add


def commit_table(path: Path, content: Iterable[bytes], force: bool) -> None:
    """Write a table. Unless `force` is set, it replaces only an unedited one of msseg's."""
    digest = hashlib.sha256()

    def hashed() -> Iterator[bytes]:
        for chunk in content:
            digest.update(chunk)
            yield chunk

    with writing_to(path.parent), replacing({path: hashed()}):
        old, new = _digest_of(path), digest.hexdigest()
        if old and not force and old not in (new, *_our_digests(path)):
            raise OutputError(f"{path} was edited or made another way; move it, or pass --force")
        # Both digests, so that the table is known as ours even after a crash before it is renamed.
        replace_file(_checksums_path(path), f"{new} {old}\n".encode())


def write_joined_table(path: Path, parts: Sequence[Part], force: bool) -> None:
    """Join the results' tables into one. Without `force`, no image may lose its rows by that."""
    try:
        data = _join(parts, path.parent)
        is_ours = _digest_of(path) in _our_digests(path)
        lost = _images_in(path) - _images_of(parts) if is_ours else None
    except (OSError, UnicodeError, csv.Error) as error:
        raise OutputError(f"cannot join the tables into {path}: {error}") from None
    if lost and not force:
        name, frame = next(iter(lost))
        more = f" and {lost.total() - 1} more" if lost.total() > 1 else ""
        raise OutputError(
            f"{path} stays as it was, since it would lose the rows of {name}, frame {frame}{more};"
            " move it, or pass --force"
        )
    commit_table(path, [data], force)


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


def _our_digests(path: Path) -> list[str]:
    checksums = _checksums_path(path)
    return checksums.read_text("ascii", "replace").split() if checksums.exists() else []


def _digest_of(path: Path) -> str:
    """Return a file's SHA-256, or nothing if it has no content to lose."""
    return file_hash(path) if os.path.exists(path) and os.path.getsize(path) else ""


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
            columns |= dict.fromkeys([*next(csv.reader(file)), *part.further])
    lines = [csv_line(columns)]
    for part in parts:
        name = relative_path(part.file, folder) if part.file.is_absolute() else str(part.file)
        if name.startswith(_FORMULA_STARTS):
            name = f"./{name}"  # plain text, and still the same path
        with part.table.open(newline="", encoding="utf-8") as file:
            for number, row in enumerate(csv.DictReader(file)):
                cells = {"file": name, "frame": part.frame} | row
                cells |= {column: values[number] for column, values in part.further.items()}
                lines.append(csv_line(cells.get(column, "") for column in columns))
    return _as_utf8("".join(lines))

"""Find a folder's results, and write the page with the files that it needs."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable
from importlib import resources
from pathlib import Path
from typing import Any
from urllib.parse import quote

from msseg.errors import InputError, MssegError, OutputError, printable
from msseg.extras import installed
from msseg.options.settings import spell_count
from msseg.results.commit import SUFFIXES, Place
from msseg.results.folder import (
    Failure,
    commit_file,
    explained_writing,
    read_failures,
    replace_file,
    writing_to,
)
from msseg.results.record import (
    NewerFormatError,
    Record,
    files_read,
    paths_of,
    read_record,
)
from msseg.runtime.threads import Threads
from msseg.version import __version__

Card = dict[str, Any]  # what the contact sheet knows of one result

PAGE = "index.html"
_ASSETS = ".msseg-view"  # hidden, so that its images are never taken for inputs
_OURS = b"<!DOCTYPE html>\n<!-- written by msseg view, which replaces this file -->\n"
_CARDS = b"/* cards */"
_OF_A_RESULT = re.compile(r"([0-9a-f]{24})\.[a-z0-9.]+")


def _find_results(out: Path) -> tuple[list[Place], dict[str, Failure]]:
    """Return the places of results, whole or not, and by name the images that failed."""
    places, failures = [], {}
    for parent, folders, files in os.walk(out):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        names = {name.removesuffix(".labels.tif") for name in files if name.endswith(".labels.tif")}
        others = {name.removesuffix(".json") for name in files if name.endswith(".json")} - names
        names |= {name for name in others if _is_record(Path(parent, f"{name}.json"))}
        places += [Place(Path(parent), name) for name in sorted(names)]
        for name, failure in read_failures(Path(parent)).items():
            failures[Place(Path(parent), name).name_in(out)] = failure
    return places, failures


def write_page(
    out: Path, threads: Threads, watched: Callable[[Iterable[Card], int], Iterable[Card]]
) -> list[Card]:
    """Write OUT/index.html. Only results that are new or have changed cost any work."""
    (places, failures), assets = _find_results(out), out / _ASSETS
    if not (places or failures):
        raise InputError(f"{out}: holds no results; give the --out folder of msseg segment")
    _check_ours(out / PAGE)
    reader = __version__, installed("rasterio"), installed("pillow_heif")
    with writing_to(assets):
        done = threads.each(lambda place: _card(place, out, assets, reader), places)
        cards = {card["name"]: card for card in watched(done, len(places))}
        for name, failure in failures.items():
            card = cards.setdefault(name, {"name": name, "notices": []})
            if card.get("written", 0) < failure.time:
                card["failure"] = failure.error
                card.setdefault("inputs", [printable(os.path.basename(failure.source))])
        templates = {path.name: path.read_bytes() for path in _templates()}
        # No name can close the element that holds it.
        listed = json.dumps({"folder": printable(out.resolve().name), "cards": [*cards.values()]})
        page = templates.pop(PAGE).replace(_CARDS, listed.replace("<", r"\u003c").encode())
        for name, data in templates.items():
            replace_file(assets / name, data)
        _check_ours(out / PAGE)
        commit_file(out / PAGE, page)
        keys = {card.get("key") for card in cards.values()}
        for path in assets.iterdir():
            if (match := _OF_A_RESULT.fullmatch(path.name)) and match[1] not in keys:
                path.unlink()
    return [*cards.values()]


def _templates() -> Iterable[Any]:
    return (resources.files(__package__) / "page").iterdir()


def _is_record(path: Path) -> bool:
    try:
        return path.is_file() and bool(read_record(path))
    except InputError as error:
        return isinstance(error, NewerFormatError)


def _check_ours(page: Path) -> None:
    with contextlib.suppress(OSError):
        if page.is_file() and not page.is_symlink():
            with page.open("rb") as file:
                if file.read(len(_OURS) + 2).replace(b"\r", b"").startswith(_OURS):
                    return
    if os.path.lexists(page):
        raise OutputError(f"{page} exists and is not msseg's; move it")


def _card(place: Place, out: Path, assets: Path, reader: tuple) -> Card:
    card: Card = {"name": place.name_in(out), "notices": []}
    try:
        if not place.record_path.is_file():
            raise InputError(f"{place.record_path}: is missing, so the result is unfinished")
        record = read_record(place.record_path)
        card |= {
            "written": place.record_path.stat().st_mtime,
            "inputs": [
                printable(os.path.basename(each)) for each in paths_of(record["source"]) if each
            ][:1],
            "count": record["clusters"],
            "counted": spell_count(record["clusters"], record["settings"]),
            "notices": [printable(line) for line in record["notices"]],
            "files": [
                [suffix, "./" + quote(os.fsencode(place.path(suffix).relative_to(out).as_posix()))]
                for suffix in (*SUFFIXES, "json")
                if place.path(suffix).is_file()
            ],
        }
        return card | {"key": _prepared(place, record, assets, reader)}
    except OutputError:
        raise
    except MssegError as error:
        return card | {"fault": str(error)}
    except MemoryError:
        return card | {"fault": printable(f"{place.record_path}: is too large for the memory")}
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        return card | {"fault": printable(f"{place.record_path}: is damaged ({error!r})")}


def _prepared(place: Place, record: Record, assets: Path, reader: tuple) -> str:
    """Return the name of a result's files, which changes with all that they depend on."""
    paths = [*map(Path, files_read(record)), *map(place.path, SUFFIXES)]
    state = [reader, os.path.realpath(place.record_path), record, *map(_stamp, paths)]
    key = hashlib.sha256(json.dumps(state).encode()).hexdigest()[:24]
    if not (assets / f"{key}.js").exists():
        from msseg.viewers.page_data import page_data  # slow to import, and often not needed

        for suffix, data in page_data(place, record, key):
            with explained_writing(assets):
                replace_file(assets / f"{key}.{suffix}", data)
    return key


def _stamp(path: Path) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        status = os.stat(path)
        return status.st_size, status.st_mtime_ns
    return None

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
    relative_path,
    replace_file,
    with_relative_paths,
    writing_to,
)
from msseg.results.record import (
    NewerFormatError,
    Record,
    file_stamp,
    files_read,
    input_paths,
    read_record,
)
from msseg.runtime.threads import Threads
from msseg.version import __version__

# What the contact sheet knows of one image. It has a "key" if its result can be shown, a
# "loadError" if that is damaged, and a "segmentError" if the last run on the image failed.
Card = dict[str, Any]

PAGE = "index.html"
_ASSETS = ".msseg-view"  # hidden, so that its images are never taken for inputs
_SIGNATURE = b"<!DOCTYPE html>\n<!-- written by msseg view, which replaces this file -->\n"
_CARDS_PLACEHOLDER = b"/* cards */"
_DATA_FORMAT = 3  # raise it when the results' scripts change, so that old ones are made again
_KEY_DIGITS = 24
_RESULT_ASSET = re.compile(rf"([0-9a-f]{{{_KEY_DIGITS}}})\.[a-z0-9.]+")  # a key and a suffix


def write_page(
    out: Path, threads: Threads, with_progress: Callable[[Iterable[Card], int], Iterable[Card]]
) -> list[Card]:
    """Write OUT/index.html, and return its cards. Only new or changed results cost any work.

    `with_progress` wraps the cards as they are made, and is told their number.
    """
    places, failures = _find_results(out)
    if not places and not failures:
        raise InputError(f"{out}: holds no results; give the --out folder of msseg segment")
    _check_replaceable(out / PAGE)
    assets = out / _ASSETS
    # The extras decide which inputs can be read.
    environment = _DATA_FORMAT, __version__, installed("rasterio"), installed("pillow_heif")
    with writing_to(assets):
        made = threads.each(lambda place: _make_card(place, out, environment), places)
        cards = _with_failures(with_progress(made, len(places)), failures, out)
        _write_templates(out, assets, cards)
        keys = {card.get("key") for card in cards}
        for path in assets.iterdir():
            match = _RESULT_ASSET.fullmatch(path.name)
            if match and match[1] not in keys:
                path.unlink()
    return cards


def _find_results(out: Path) -> tuple[list[Place], dict[str, Failure]]:
    """Return the places of results, finished or not, and by name the images that failed."""
    places, failures = [], {}
    for parent, subfolders, files in os.walk(out):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        folder = Path(parent)
        names = {name.removesuffix(".labels.tif") for name in files if name.endswith(".labels.tif")}
        others = {name.removesuffix(".json") for name in files if name.endswith(".json")} - names
        names |= {name for name in others if _is_record(folder / f"{name}.json")}
        places += [Place(folder, name) for name in sorted(names)]
        for name, failure in read_failures(folder).items():
            failures[Place(folder, name).name_in(out)] = failure
    return places, failures


def _is_record(path: Path) -> bool:
    try:
        return path.is_file() and bool(read_record(path))
    except InputError as error:
        return isinstance(error, NewerFormatError)


def _check_replaceable(page: Path) -> None:
    """Raise OutputError if the page exists and msseg did not write it."""
    with contextlib.suppress(OSError):
        if page.is_file() and not page.is_symlink():
            with page.open("rb") as file:
                start = file.read(2 * len(_SIGNATURE))
            if start.replace(b"\r", b"").startswith(_SIGNATURE):
                return
    if os.path.lexists(page):
        raise OutputError(f"{page} exists and is not msseg's; move it")


def _with_failures(cards: Iterable[Card], failures: dict[str, Failure], out: Path) -> list[Card]:
    """Add each failure to its image's card or to a new one, unless a later run succeeded."""
    by_name = {card["name"]: card for card in cards}
    for name, failure in failures.items():
        card = by_name.setdefault(name, {"name": name, "notices": []})
        if card.get("savedAt", 0) < failure.time:
            card["segmentError"] = failure.error
            card.setdefault("inputs", [printable(relative_path(failure.source, out))])
    return list(by_name.values())


def _write_templates(out: Path, assets: Path, cards: list[Card]) -> None:
    """Copy the page's scripts and styles, and then write its HTML with the cards in it."""
    templates = resources.files(__package__) / "page"
    for template in templates.iterdir():
        if template.name != PAGE:
            replace_file(assets / template.name, template.read_bytes())
    cards = [_for_the_page(card, out) for card in cards]
    listing = json.dumps({"folder": printable(out.resolve().name), "cards": cards})
    listing = listing.replace("<", r"\u003c")  # so that no name can close the script element
    html = (templates / PAGE).read_bytes().replace(_CARDS_PLACEHOLDER, listing.encode())
    _check_replaceable(out / PAGE)  # again, since preparing the results may have taken long
    commit_file(out / PAGE, html)


def _for_the_page(card: Card, out: Path) -> Card:
    """Return a card whose messages hold no absolute path."""
    errors = {key: with_relative_paths(card[key], out) for key in card if key.endswith("Error")}
    return card | errors | {"notices": [with_relative_paths(line, out) for line in card["notices"]]}


def _make_card(place: Place, out: Path, environment: tuple) -> Card:
    """Prepare a result's files and return its card. A damaged result raises nothing."""
    card: Card = {"name": place.name_in(out), "notices": []}
    try:
        if not os.path.isfile(place.record_path):
            raise InputError(f"{place.record_path}: is missing, so the result is unfinished")
        record = read_record(place.record_path)
        card |= {
            "savedAt": place.record_path.stat().st_mtime,
            "inputs": [printable(relative_path(path, out)) for path in input_paths(record)],
            "count": record["clusters"],
            "countText": spell_count(record["clusters"], record["settings"]),
            "notices": [printable(line) for line in record["notices"]],
            "files": [
                [suffix, "./" + quote(os.fsencode(place.path(suffix).relative_to(out).as_posix()))]
                for suffix in (*SUFFIXES, "json")
                if os.path.isfile(place.path(suffix))  # which takes a name that is too long
            ],
        }
        card["key"] = _prepare_assets(place, record, out, environment)
    except OutputError:
        raise
    except MssegError as error:
        card["loadError"] = str(error)
    except MemoryError:
        card["loadError"] = printable(f"{place.record_path}: is too large for the memory")
    except (OSError, KeyError, TypeError, ValueError, AttributeError) as error:
        card["loadError"] = printable(f"{place.record_path}: is damaged ({error!r})")
    return card


def _prepare_assets(place: Place, record: Record, out: Path, environment: tuple) -> str:
    """Write a result's files unless they exist. Return their key, a hash of all they depend on."""
    assets = out / _ASSETS
    paths = [*map(Path, files_read(record)), *map(place.path, SUFFIXES)]
    stamps = [os.path.exists(path) and file_stamp(path) for path in paths]
    state = [environment, os.path.realpath(place.record_path), record, stamps]
    key = hashlib.sha256(json.dumps(state).encode()).hexdigest()[:_KEY_DIGITS]
    if not (assets / f"{key}.js").exists():
        from msseg.viewers.page_data import page_files  # slow to import, and often not needed

        for suffix, content in page_files(place, record, key, out):
            with explained_writing(assets):
                replace_file(assets / f"{key}.{suffix}", content)
    return key

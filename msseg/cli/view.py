"""`msseg view`: write the page of a folder's results, and open it."""

import sys
from collections.abc import Iterable
from pathlib import Path

import click

from msseg.cli.console import DONE, FAILED, say
from msseg.errors import MssegError, counted, printable


@click.command()
@click.argument(
    "out", default="msseg-out", type=click.Path(exists=True, file_okay=False, path_type=Path)
)
@click.option("--no-open", is_flag=True, help="Only write the page.")
def view(out: Path, no_open: bool) -> None:
    """Look through the results in OUT, in a browser.

    Writes OUT/index.html, which needs no server or network. Run it again after segmenting more.
    OUT is msseg-out unless given.
    """
    import webbrowser

    from msseg.runtime.threads import Threads
    from msseg.viewers.site import PAGE, write_page

    try:
        with Threads(None) as threads:
            cards = write_page(out, threads, _with_progress_bar)
    except MssegError as error:
        say(f"msseg: {error}", err=True)
        sys.exit(FAILED)
    load_errors = [card["loadError"] for card in cards if "loadError" in card]
    for message in load_errors:
        say(f"msseg: {message}", err=True)
    with_notices = sum(bool(card["notices"]) for card in cards)
    failed = sum("loadError" in card or "segmentError" in card for card in cards)
    images = counted(len(cards), "image")
    say(printable(f"{images}, {with_notices} with notices, {failed} failed -> {out / PAGE}"))
    if not no_open and not webbrowser.open((out / PAGE).resolve().as_uri()):
        say("msseg: found no browser; open that file in one", err=True)
    sys.exit(FAILED if load_errors else DONE)


def _with_progress_bar(cards: Iterable[dict], total: int) -> Iterable[dict]:
    from tqdm import tqdm

    return tqdm(cards, "results", total, leave=False, disable=None)

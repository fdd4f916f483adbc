"""`msseg view`."""

import sys
from collections.abc import Iterable
from pathlib import Path

import click

from msseg.cli.console import DONE, FAILED, say
from msseg.errors import MssegError, printable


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
            cards = write_page(out, threads, _with_bar)
    except MssegError as error:
        say(f"msseg: {error}", err=True)
        sys.exit(FAILED)
    faults = [card["fault"] for card in cards if "fault" in card]
    for fault in faults:
        say(f"msseg: {fault}", err=True)
    noticed = sum(bool(card["notices"]) for card in cards)
    failed = sum("fault" in card or "failure" in card for card in cards)
    images = f"{len(cards)} image{'s' * (len(cards) != 1)}"
    say(printable(f"{images}, {noticed} with notices, {failed} failed -> {out / PAGE}"))
    if not no_open and not webbrowser.open((out / PAGE).resolve().as_uri()):
        say("msseg: found no browser; open that file in one", err=True)
    sys.exit(FAILED if faults else DONE)


def _with_bar(cards: Iterable[dict], total: int) -> Iterable[dict]:
    from tqdm import tqdm

    return tqdm(cards, "results", total, leave=False, disable=None)

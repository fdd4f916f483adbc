"""Print a Markdown table, and put it in its place in the manual."""

import re
from collections.abc import Iterable, Sequence

from experiments.images import ROOT


def publish(name: str, header: Sequence[str], rows: Iterable[Sequence], page: str | None) -> None:
    """The table replaces what stands between `<!-- name -->` and `<!-- end -->` in docs/page."""
    lines = [header, ["---"] * len(header), *rows]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    print(table, flush=True)
    if page:
        path = ROOT / "docs" / page
        place = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
        text, found = place.subn(lambda _: table, path.read_text("utf-8"), count=1)
        if not found:
            raise SystemExit(f"{path}: has no place for the table {name}")
        path.write_text(text, "utf-8")

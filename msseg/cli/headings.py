"""Group a command's options under headings in its help."""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import click


class _HeadedOption(click.Option):
    def __init__(self, *arguments: Any, heading: str, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.heading = heading


def under(heading: str) -> Callable[..., Any]:
    """Return `click.option`, for options listed under this heading."""
    return functools.partial(click.option, cls=_HeadedOption, heading=heading)


class HeadedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections, heading = defaultdict(list), "Options"
        for parameter in self.get_params(ctx):
            heading = getattr(parameter, "heading", heading)  # --help joins the last
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                sections[heading].append(row)
        for heading, rows in sections.items():
            with formatter.section(heading):
                formatter.write_dl(rows, col_max=26)

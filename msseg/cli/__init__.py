"""The `msseg` command, which hands over to `segment`, `view`, `measure` or `evaluate`."""

import os
import shlex
from typing import Any

import click

from msseg.cli.console import (
    FAILED,
    INTERRUPTED,
    abandon_stream,
    open_closed_streams,
    stdout_failed,
)
from msseg.cli.evaluate import evaluate
from msseg.cli.measure import measure
from msseg.cli.segment import segment
from msseg.cli.view import view
from msseg.errors import printable
from msseg.version import __version__

_COMPLETION = """\b
Shell completion (or zsh_source, fish_source):
  eval "$(_MSSEG_COMPLETE=bash_source msseg)"
"""


class _Group(click.Group):
    """A group of commands with msseg's exit statuses, and a hint if the command is left out."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        open_closed_streams()
        try:
            return super().main(*arguments, **options)
        except SystemExit as system_exit:
            if not system_exit.code and stdout_failed():
                raise SystemExit(FAILED) from None
            raise
        except OSError as error:
            if error.filename is not None:
                raise
            abandon_stream(error)  # click prints help and usage itself
            raise SystemExit(FAILED) from None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        looks_like_input = os.path.exists(args[0]) or "." in args[0]
        if args[0] not in self.commands and looks_like_input and not ctx.resilient_parsing:
            ctx.fail(printable(f"{args[0]} is no command; try: msseg segment {shlex.join(args)}"))
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:  # click would exit with 1
            ctx.exit(INTERRUPTED)


@click.group(
    cls=_Group, epilog=_COMPLETION, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, message="msseg %(version)s")
def main() -> None:
    """Segment images by mean shift, with bandwidths chosen per pixel and per feature.

    \b
    Any image, by the report     msseg segment img.png --bandwidths 10:30:9
    A photograph                 msseg segment photos/ --regions auto
    A satellite or aerial scene  msseg segment scene.tif --mean-size 200
    Cells or grains              msseg segment plate/ --objects auto
    Then look at the results     msseg view msseg-out
    Measure any label map        msseg measure labels.tif img.tif
    """


main.add_command(segment)
main.add_command(view)
main.add_command(measure)
main.add_command(evaluate)

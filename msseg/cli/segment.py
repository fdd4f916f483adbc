"""`msseg segment`: its options and help, and the checks that need no image. Light to import."""

import functools
import gc
import os
import re
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from msseg.cli.console import MISUSED, Console, only_value, say
from msseg.errors import OptionError
from msseg.options.checks import EXTRAS, check_extras, check_jobs, check_whole, is_word
from msseg.options.settings import INPUT, OPTIONS, Settings, command_help, flag

_EXAMPLES = """\b
Examples:
  msseg segment img.png --bandwidths 10:30:9
  msseg segment img.png -b "xy=3:9:5 rgb=10:30:5" --domains xy,rgb
  msseg segment photos/ --regions auto --save boundaries -o regions
  msseg segment plate/ --bands DAPI --together --objects auto --save table
  msseg segment embryo.tif --along z --objects auto --save table
  msseg segment B04.tif B03.tif B02.tif --stack --nodata 0 --mean-size 200

Exit status: 0 done, 1 some input failed, 2 wrong usage, 130 interrupted.
"""

_OTHER_USES = (
    "these are the report's clusters; for a photograph's regions add --regions auto, for a scene's"
    " segments --mean-size 200, for cells or grains --objects auto"
)
# With no others, a user may not have seen that there is a choice.
_NEUTRAL_PARAMETERS = {"inputs", "out", "jobs", "scheduler", "force", "as_json"}

_GC_THRESHOLD = 200_000  # objects between collections; the imports make as many, and no garbage
# What is left over when an option's value is split at a space: "rgb=20", "3,2", "um", "table".
_OPTION_VALUE = re.compile(rf"(\w+=)?[\d.:,%]*\d[\d.:,%]*|[nuµm]m|{'|'.join(EXTRAS)}")
# Unreadable inputs are reported one by one, not as wrong usage.
_INPUT_PATH = click.Path(path_type=Path, readable=False)


class _OptionWithHeading(click.Option):
    """An option that the help lists under `heading`."""

    def __init__(self, *arguments: Any, heading: str, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.heading = heading


class _CommandWithHeadings(click.Command):
    """A command whose help groups the options by their headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = defaultdict(list)
        heading = "Options"
        for parameter in self.get_params(ctx):
            heading = getattr(parameter, "heading", heading)  # --help joins the last
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                sections[heading].append(row)
        for heading, rows in sections.items():
            with formatter.section(heading):
                formatter.write_dl(rows, col_max=26)


_option = functools.partial(click.option, cls=_OptionWithHeading)
_input = functools.partial(_option, heading=INPUT)
_output = functools.partial(_option, heading="Where it goes")


def _settings_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command a flag for each option that `options/settings.py` declares."""
    for name, option in reversed(OPTIONS.items()):
        if option.heading is None:
            continue
        flags = [option.short_flag, flag(name)] if option.short_flag else [flag(name)]
        add_option = _option(
            *flags,
            heading=option.heading,
            metavar=option.metavar,
            type=click.Choice(option.choices, case_sensitive=False) if option.choices else str,
            multiple=True,
            callback=None if option.repeatable else only_value,
            default=None if option.default is None else [option.default],
            show_default=True,
            help=command_help(option) + (" Repeatable." if option.repeatable else ""),
        )
        command = add_option(command)
    return command


@click.command(cls=_CommandWithHeadings, epilog=_EXAMPLES)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=_INPUT_PATH)
@_settings_options
@_input("--stack", is_flag=True, help="The inputs are one image's bands; with --along, slices.")
@_input(
    "--mask",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    multiple=True,
    callback=only_value,
    help="Use only the pixels where this image is not zero, or within these polygons.",
)
@_input("--together", is_flag=True, help="Measure ranges and automatic settings over all inputs.")
@_output(
    "-o",
    "--out",
    type=click.Path(file_okay=False),
    default="msseg-out",
    show_default=True,
    help="Where results go.",
)
@_output("--save", metavar="LIST", multiple=True, help=f"More outputs: {', '.join(EXTRAS)}.")
@_output("-j", "--jobs", metavar="N", help="Cores to use.  [default: all allowed]")
@_output("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, with shared storage.")
@_output("--force", is_flag=True, help="Redo finished results, and overwrite others.")
@_output("--json", "as_json", is_flag=True, help="Print one JSON line an image.")
@_output("-q", "--quiet", is_flag=True, help="No progress or notices.")
def segment(
    inputs: tuple[Path, ...],
    stack: bool,
    frame: str | None,
    together: bool,
    mask: Path | None,
    out: str,
    save: tuple[str, ...],
    jobs: str | None,
    scheduler: str | None,
    force: bool,
    as_json: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Segment images, or folders of them.

    \b
    Any image, by the report     --bandwidths 10:30:9   clusters, bandwidth maps
    A photograph                 --regions auto         regions as people see them
    A satellite or aerial scene  --mean-size 200        small segments
    Cells or grains              --objects auto         a label each, background 0

    Each NAME.ext gives NAME.overview.png, NAME.segmented.png and NAME.json, and its labels and
    bandwidths as PNG to look at and as TIFF to measure. Finished results are skipped, so the same
    command resumes.
    """
    try:
        all_frames = is_word(frame, "all")
        if frame is not None and not all_frames:
            options["frame"] = check_whole("frame", frame, 0, "0, or all")
        settings = Settings(**options)
        extras = check_extras(save)
        cores = check_jobs(jobs)
        settings.check_can_give(*extras)
        _check_for_split_values(inputs)
        if not out:  # as from an unset shell variable
            raise OptionError("--out is empty; give a folder, such as . or results")
        if scheduler is not None and jobs is not None:
            raise OptionError(
                "--jobs is for this machine; on a cluster, set the workers' --nthreads"
            )
    except OptionError as error:
        say(f"msseg: {error}", err=True)
        sys.exit(MISUSED)
    # Idle BLAS threads would spin on the cores that the workers need. Set before NumPy loads.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"
    gc.set_threshold(_GC_THRESHOLD)

    from msseg.cli.running import run_batch
    from msseg.pipeline.batch import Batch
    from msseg.runtime.threads import allowed_cores

    batch = Batch(
        paths=inputs,
        out=Path(out),
        stack=stack,
        all_frames=all_frames,
        together=together,
        settings=settings,
        mask=mask,
        extras=extras,
        force=force,
    )
    console = Console(as_json, quiet, last_hint=None if _has_options() else _OTHER_USES)
    run_batch(batch, scheduler, cores or allowed_cores(), console)


def _has_options() -> bool:
    """Tell whether the command was given any option that bears on what it makes."""
    context = click.get_current_context()
    sources = map(context.get_parameter_source, context.params.keys() - _NEUTRAL_PARAMETERS)
    return click.core.ParameterSource.COMMANDLINE in sources


def _check_for_split_values(inputs: tuple[Path, ...]) -> None:
    """Raise OptionError if an input does not exist, and looks like part of an option's value."""
    for path in inputs:
        if not os.path.lexists(path) and _OPTION_VALUE.fullmatch(str(path)):
            raise OptionError(
                f"{path}: is no file, and looks like part of an option; write its value as one"
                ' word, as in -b 10:30:9, -b "xy=8 rgb=20" or --bands 4,3,2'
            )

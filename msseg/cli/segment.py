"""`msseg segment`."""

import gc
import os
import re
import sys
from pathlib import Path
from typing import Any

import click

from msseg.cli.headings import HeadedCommand, under
from msseg.cli.statuses import MISUSED
from msseg.cli.streams import say
from msseg.errors import OptionError
from msseg.method import variants
from msseg.options import settings as choices
from msseg.options.settings import Settings, check_extras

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

_YOUNG_OBJECTS = 200_000  # between collections; the imports make about as many, and no garbage
_OPTION_VALUE = re.compile(rf"(\w+=)?[\d.:,%]*\d[\d.:,%]*|[nuµm]m|{'|'.join(choices.EXTRAS)}")
# Unreadable inputs are reported one by one, not as wrong usage.
_PATH = click.Path(path_type=Path, readable=False)

_grouping = under("What you get")
_input = under("What is read")
_method = under("The method")
_output = under("Where it goes")


@click.command(cls=HeadedCommand, epilog=_EXAMPLES)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=_PATH)
@_grouping(
    "-b",
    "--bandwidths",
    metavar="SPEC",
    multiple=True,
    default=["auto"],
    help="Candidates: 10:30:9 (from, to, count), 10,15,22,30, 20 (fixed), or per feature:"
    ' "xy=2%:6%:9 rgb=10:30:5". Repeatable.  [default: auto]',
)
@_grouping(
    "--regions", metavar="N|auto", help="Merge into N connected regions, or as many as suit."
)
@_grouping(
    "--mean-size",
    metavar="SIZE",
    help="Merge into segments of this mean area, in pixels or such as 2ha. With --objects: hint at"
    " a typical one's.",
)
@_grouping(
    "--objects",
    type=click.Choice(["auto", *choices.POLARITIES]),
    help="Label the objects, with touching ones split, on a background of 0.",
)
@_grouping(
    "--grow",
    metavar="SIZE",
    help="Also grow each object by so many pixels, or by a length such as 3um; measure the ring.",
)
@_grouping(
    "--min-size", metavar="SIZE", help="Connected regions, or objects, of at least this size."
)
@_input("--bands", metavar="LIST", help="Segment on these bands, by number from 1 or by name.")
@_input(
    "--along",
    type=click.Choice(choices.AXES),
    help="Segment a z-stack or a film as a whole, so that a label holds through it.",
)
@_input("--stack", is_flag=True, help="The inputs are one picture's bands; with --along, slices.")
@_input("--frame", metavar="N|all", help="Which frame of a file, from 0; or a result for each.")
@_input(
    "--mask",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Use only the pixels where this picture is not zero, or within these polygons.",
)
@_input("--nodata", metavar="VALUE", help="Leave out the pixels where a band in use holds this.")
@_input(
    "--range",
    metavar="LO:HI|auto",
    help="The values that map to levels 0 and 255; one pair, or one a band: 0:4095,100:900."
    " auto is each band's own.",
)
@_input("--pixel-size", metavar="SIZE", help="Overrules the file's: 0.65um, or x,y,z: 0.2,0.2,1um.")
@_input("--together", is_flag=True, help="Measure ranges and automatic settings over all inputs.")
@_method(
    "--domains",
    metavar="LIST",
    help="Features chosen together, in order: b,g,r,y,x or xy,rgb or xyrgb. c1, c2, ... name"
    " channels, c all.  [default: each alone; x,y,c past four bands]",
)
@_method(
    "--selection",
    type=click.Choice(variants.SELECTIONS),
    default="report",
    show_default=True,
    help="Take the most stable scale, or the middle of the stable ones, which noise moves less.",
)
@_method(
    "--estimator",
    type=click.Choice(variants.ESTIMATORS),
    default="balloon",
    show_default=True,
    help="Whose bandwidths a climb uses: its start's, or each pixel's own.",
)
@_method(
    "--final-estimator",
    type=click.Choice(variants.ESTIMATORS),
    help="The same for the last partition alone.",
)
@_method("--kernel", type=click.Choice(variants.KERNELS), default="gaussian", show_default=True)
@_method(
    "--accuracy",
    type=click.Choice(variants.ACCURACIES),
    default="standard",
    show_default=True,
    help="exact is the literal algorithm, for tiny pictures.",
)
@_method(
    "--color-space",
    type=click.Choice(choices.COLOR_SPACES),
    help="[default: rgb; lab with --regions; pca past eight bands]",
)
@_method(
    "--stretch",
    metavar="LO:HI",
    help="As --range, but compressing what lies outside. Repeats an automatic choice.",
)
@_output(
    "-o",
    "--out",
    type=click.Path(file_okay=False),
    default="msseg-out",
    show_default=True,
    help="Where results go.",
)
@_output(
    "--save", metavar="LIST", multiple=True, help=f"More outputs: {', '.join(choices.EXTRAS)}."
)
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
    """Segment pictures, or folders of them.

    \b
    Any picture, by the report   --bandwidths 10:30:9   clusters, bandwidth maps
    A photograph                 --regions auto         regions as people see them
    A satellite or aerial scene  --mean-size 200        small segments
    Cells or grains              --objects auto         a label each, background 0

    Each NAME.ext gives NAME.overview.png to look at, NAME.segmented.png, NAME.labels.tif,
    NAME.bandwidths.tif and NAME.json. Finished results are skipped, so the same command resumes.
    """
    try:
        if frame not in (None, "all"):
            options["frame"] = choices.check_whole("frame", frame, 0, "0, or all")
        settings, extras, cores = Settings(**options), check_extras(save), choices.check_jobs(jobs)
        settings.check_can_give(*extras)
        for word in (str(path) for path in inputs if not os.path.lexists(path)):
            if _OPTION_VALUE.fullmatch(word):
                raise OptionError(
                    f"{word}: is no file, and looks like part of an option; write its value as one"
                    ' word, as in -b 10:30:9, -b "xy=8 rgb=20" or --bands 4,3,2'
                )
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
    gc.set_threshold(_YOUNG_OBJECTS)

    from msseg.batch.planning import Batch
    from msseg.cli.console import Console
    from msseg.cli.running import run_batch
    from msseg.runtime.threads import allowed_cores

    batch = Batch(inputs, Path(out), stack, frame == "all", together, settings, mask, extras, force)
    run_batch(batch, scheduler, cores or allowed_cores(), Console(as_json, quiet))

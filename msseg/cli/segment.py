"""`msseg segment`."""

import os
from pathlib import Path
from typing import Any

import click

from msseg.errors import OptionError
from msseg.method import variants
from msseg.options import settings as choices
from msseg.options.settings import Settings, check_extras

_EXAMPLES = """\b
Examples:
  msseg segment img.png --bandwidths 10:30:9
  msseg segment img.png -b "xy=3:9:5 rgb=10:30:5" --domains xy,rgb
  msseg segment photos/ --regions auto --save boundaries -o regions
  msseg segment tile.tif --range 0:3000 --min-size 50 --save polygons

Exit status: 0 done, 1 some input failed, 2 wrong usage, 130 interrupted.
"""

# Unreadable inputs are reported one by one, not as wrong usage.
_PATH = click.Path(path_type=Path, readable=False)


@click.command(epilog=_EXAMPLES)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=_PATH)
@click.option(
    "-b",
    "--bandwidths",
    metavar="SPEC",
    multiple=True,
    default=["auto"],
    help="Candidates: 10:30:9 (from, to, count), 10,15,22,30, 20 (fixed), or per feature:"
    ' "xy=2%:6%:9 rgb=10:30:5". Repeatable.  [default: auto]',
)
@click.option(
    "--domains",
    metavar="LIST",
    help="Features chosen together, in order: b,g,r,y,x or xy,rgb or xyrgb. c1, c2, ... name"
    " channels, c all.  [default: each alone]",
)
@click.option(
    "--estimator",
    type=click.Choice(variants.ESTIMATORS),
    default="balloon",
    show_default=True,
    help="Whose bandwidths a climb uses: its start's, or each pixel's own.",
)
@click.option(
    "--final-estimator",
    type=click.Choice(variants.ESTIMATORS),
    help="The same for the last partition alone.",
)
@click.option(
    "--kernel", type=click.Choice(variants.KERNELS), default="gaussian", show_default=True
)
@click.option(
    "--accuracy",
    type=click.Choice(variants.ACCURACIES),
    default="standard",
    show_default=True,
    help="exact is the literal algorithm, for tiny pictures.",
)
@click.option(
    "--color-space",
    type=click.Choice(choices.COLOR_SPACES),
    help="[default: rgb; with --regions, lab]",
)
@click.option(
    "--regions", metavar="N|auto", help="Merge into N connected regions, or as many as suit."
)
@click.option("--min-size", metavar="PIXELS", help="Connected regions, none smaller than this.")
@click.option(
    "--mask",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Use only the pixels where this picture is not zero.",
)
@click.option("--range", metavar="LO:HI", help="The values that map to levels 0 and 255.")
@click.option("--frame", metavar="N", help="Which frame of a file, from 0.")
@click.option(
    "-o",
    "--out",
    type=click.Path(file_okay=False),
    default="msseg-out",
    show_default=True,
    help="Where results go.",
)
@click.option(
    "--save", metavar="LIST", multiple=True, help=f"More outputs: {', '.join(choices.EXTRAS)}."
)
@click.option("-j", "--jobs", metavar="N", help="Cores to use.  [default: all allowed]")
@click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, with shared storage."
)
@click.option("--force", is_flag=True, help="Redo finished results, and overwrite others.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON line an image.")
@click.option("-q", "--quiet", is_flag=True, help="No progress or notices.")
def segment(
    inputs: tuple[Path, ...],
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

    Each NAME.ext gives NAME.overview.png to look at, NAME.segmented.png, NAME.labels.tif,
    NAME.bandwidths.tif and NAME.json. Finished results are skipped, so the same command resumes.
    """
    try:
        settings, extras, cores = Settings(**options), check_extras(save), choices.check_jobs(jobs)
        if not out:  # as from an unset shell variable
            raise OptionError("--out is empty; give a folder, such as . or results")
        if scheduler is not None and jobs is not None:
            raise OptionError(
                "--jobs is for this machine; on a cluster, set the workers' --nthreads"
            )
    except OptionError as error:
        raise click.UsageError(str(error)) from None
    # Idle BLAS threads would spin on the cores that the workers need. Set before NumPy loads.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"

    from msseg.batch.job import Order
    from msseg.cli.console import Console
    from msseg.cli.running import run_batch

    order = Order(settings, mask, extras, force)
    run_batch(inputs, Path(out), order, scheduler, cores, Console(as_json, quiet))

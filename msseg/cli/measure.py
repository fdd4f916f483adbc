"""`msseg measure`: the table of any label map, on any image of the same ground."""

import os
import sys
from pathlib import Path
from typing import Any

import click

from msseg.cli.console import DONE, FAILED, MISUSED, abandon_stream, only_value, say
from msseg.errors import InputError, MssegError, OptionError, OutputError, counted, printable
from msseg.options.bandwidths import AXES
from msseg.options.checks import check_jobs
from msseg.options.settings import OPTIONS, Settings

_EXAMPLES = """\b
Examples:
  msseg measure corrected.tif cells.tif -o cells.csv
  msseg measure msseg-out/scene.labels.tif ndvi.tif height.tif -o fields.csv
  msseg measure spots/a.labels.tif a.tif --within cells/a.grown.tif -o spots.csv
"""

_OTHER_FORMATS = (".xls", ".xlsx", ".ods", ".tsv", ".parquet", ".json", ".gpkg")
_PATH = click.Path(path_type=Path, readable=False)
_ONCE: dict[str, Any] = {"multiple": True, "callback": only_value}


@click.command(epilog=_EXAMPLES)
@click.argument("labels", type=_PATH)
@click.argument("images", metavar="IMAGE...", nargs=-1, required=True, type=_PATH)
@click.option("-o", "--out", metavar="FILE.csv", **_ONCE, help="Write here.  [default: print]")
@click.option(
    "--within",
    metavar="LABELS",
    type=_PATH,
    **_ONCE,
    help="Add the label of this other map that holds most of each one.",
)
@click.option(
    "--along",
    type=click.Choice(AXES, case_sensitive=False),
    **_ONCE,
    help="Whether a stack is a volume or a time-lapse, if its files do not say.",
)
@click.option("--frame", metavar="N", **_ONCE, help="Which of the image's frames, from 0.")
@click.option("--nodata", metavar="VALUE", **_ONCE, help="Leave this value out of every band.")
@click.option("--pixel-size", metavar="SIZE", **_ONCE, help=OPTIONS["pixel_size"].help)
@click.option("-j", "--jobs", metavar="N", help="Cores to use.  [default: all allowed]")
@click.option("--force", is_flag=True, help="Overwrite a file that was edited or made another way.")
def measure(
    labels: Path,
    images: tuple[Path, ...],
    out: str | None,
    within: Path | None,
    jobs: str | None,
    force: bool,
    **options: Any,
) -> None:
    """Measure any label map on an image: a row for each label, under its own number.

    LABELS may be corrected by hand, or come from another program. Several IMAGE files, or a folder
    of them, are the bands of one image.
    """
    from msseg.pipeline.measuring import measured
    from msseg.results.listings import encode_table
    from msseg.results.table_files import commit_table
    from msseg.runtime.threads import allowed_cores

    try:
        settings, cores = Settings(**options), check_jobs(jobs) or allowed_cores()
        files = _image_files(images)
        if out is not None and out != "-":
            _check_target(Path(out), [labels, *files, *filter(None, [within])])
        image = files if len(files) > 1 else files[0]
        with measured(labels, image, within, settings, cores, ["table"]) as table:
            for line in table.notices:
                say(printable(f"msseg: {files[0]}: {line}"), err=True)
            content = encode_table(table.layout, table.batches)
            if out is None or out == "-":
                _print(content)
            else:
                commit_table(Path(out), content, force)
                rows = sum(len(batch["measures"]) for batch in table.batches)
                say(printable(f"{labels}: {counted(rows, 'row')} -> {out}"))
    except MssegError as error:
        say(f"msseg: {error}", err=True)
        sys.exit(MISUSED if isinstance(error, OptionError) else FAILED)
    except MemoryError:
        say(printable(f"msseg: {labels}: ran out of memory; use fewer --jobs"), err=True)
        sys.exit(FAILED)
    sys.exit(DONE)


def _image_files(given: tuple[Path, ...]) -> list[Path]:
    """Return the files that hold the image, in the order in which `segment --stack` takes them."""
    from msseg.pipeline.discovery import find_images, stacked

    job = stacked(find_images(given, Path(os.devnull)), Path())[0]
    if job.problem:
        raise InputError(f"{job.path}: {job.problem}")
    return list(job.paths)


def _check_target(out: Path, inputs: list[Path]) -> None:
    if os.path.exists(out) and not out.is_file():
        raise OptionError(f"--out {out}: is no regular file; give a name such as table.csv")
    if out.suffix.lower() in _OTHER_FORMATS:
        raise OptionError(f"--out {out}: the table is CSV; give a name such as table.csv")
    if out.is_file() and any(os.path.exists(path) and out.samefile(path) for path in inputs):
        raise OutputError(f"{out} is an input, and is never overwritten; choose another --out")


def _print(content: Any) -> None:
    try:
        sys.stdout.buffer.writelines(content)
        sys.stdout.flush()
    except OSError as error:
        abandon_stream(error)

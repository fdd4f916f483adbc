"""`msseg evaluate`: score label maps against their ground truth, and print the scores."""

from __future__ import annotations

import contextlib
import functools
import json
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from msseg.cli.console import DONE, FAILED, only_value, say
from msseg.errors import InputError, printable

if TYPE_CHECKING:
    import numpy as np

    from msseg.cli.pairing import Pair, Pairing
    from msseg.labels.evaluation import Cuts, Evaluation
    from msseg.labels.hierarchy import Hierarchy

_EXAMPLES = """\b
Examples:
  msseg evaluate msseg-out/cells.labels.tif cells-truth.png
  msseg evaluate msseg-out/ BSDS500/groundTruth/val/ --boundaries --all-cuts
  msseg evaluate narrow/ medium/ wide/ BSDS500/groundTruth/val/
  msseg evaluate msseg-out/ nuclei/labels/ --objects
"""

_PATH = click.Path(exists=True, path_type=Path)
_MAX_NAMED = 10  # truths without a label map
_MAX_THREADS = 4  # each holds a label map and its truths
_SHOWN_AS = {"pri": "PRI", "vi": "VI", "f1": "F1"}  # in a line of text
_MOSTLY_ZERO_WARNING = (
    "the truth is mostly 0, so even a blank map scores well; give --objects if 0 is the"
    " background, or --ignore 0 if it is unknown"
)


class _Request(NamedTuple):
    """What to measure, and how to print it."""

    objects: bool
    boundaries: bool
    all_cuts: bool
    ignore: list[int]
    as_json: bool


class _Scored(NamedTuple):
    """What was found for one label map."""

    evaluation: Evaluation
    cuts: Cuts | None  # with --all-cuts
    truth_is_mostly_zero: bool


@click.command(epilog=_EXAMPLES)
@click.argument("labels", metavar="LABELS...", nargs=-1, required=True, type=_PATH)
@click.argument("truth", type=_PATH)
@click.option("--boundaries", is_flag=True, help="Add boundary recall, precision and F.")
@click.option("--all-cuts", is_flag=True, help="Add a hierarchy's best scores: ODS and OIS.")
@click.option("--objects", is_flag=True, help="Add the precision, recall and F1 of objects on 0.")
@click.option(
    "--ignore",
    metavar="VALUE|R,G,B",
    multiple=True,
    callback=only_value,
    help="Leave out where the truth holds this.",
)
@click.option(
    "--json", "as_json", is_flag=True, help="Print JSON lines; a folder's last is its total."
)
def evaluate(labels: tuple[Path, ...], truth: Path, ignore: str | None, **flags: bool) -> None:
    """Score label maps against reference segmentations.

    Prints covering and the probabilistic Rand index (higher is better) and the variation of
    information in bits (lower is better). TRUTH holds label images or BSDS .mat files. In
    folders, NAME.labels.tif is paired with NAME.mat, NAME_masks.tif, NAME.png and the like.
    Several LABELS get one line each.
    """
    request = _Request(ignore=_parse_ignore(ignore), **flags)
    has_folders = any(path.is_dir() for path in labels)
    if has_folders and not truth.is_dir():
        raise click.UsageError("LABELS is a folder, so TRUTH must be one too")
    if request.objects and request.all_cuts:
        raise click.UsageError("objects have no hierarchy, so --all-cuts is not for --objects")

    from msseg.cli.pairing import Pairing, pair_files

    pairings = pair_files(labels, truth)
    pairs = [pair for pairing in pairings for pair in pairing.pairs]
    are_of_one_set = not has_folders and 1 < len({pair.truth for pair in pairs}) == len(pairs)
    if request.all_cuts and are_of_one_set:  # which has a common level, as a folder's files do
        scored = _report(Pairing(pairs, []), request, shows_total=True)
    else:
        scored = []
        for given, pairing in zip(labels, pairings, strict=True):
            if not pairing.pairs:
                say(printable(f"msseg: {given}: holds no label maps"), err=True)
            elif given.is_dir() and len(labels) > 1:
                scored += _report(pairing, request, shows_total=True, only_total_of=given)
            else:
                scored += _report(pairing, request, shows_total=given.is_dir())
    if any(each.truth_is_mostly_zero for each in scored) and not request.objects:
        say(f"msseg: {_MOSTLY_ZERO_WARNING}", err=True)
    is_done = len(scored) == len(pairs) and all(pairing.pairs for pairing in pairings)
    sys.exit(DONE if is_done else FAILED)


def _parse_ignore(text: str | None) -> list[int]:
    if text is None:
        return []
    if not re.fullmatch(r"-?\d{1,18}|\d{1,5}(, ?\d{1,5}){2}", text.strip()):
        raise click.UsageError(f"--ignore {text!r}: give a value such as 255, or a colour R,G,B")
    return [int(number) for number in text.split(",")]


def _report(
    pairing: Pairing, request: _Request, shows_total: bool, only_total_of: Path | None = None
) -> list[_Scored]:
    """Score a set of label maps, print their lines, and return those that could be scored."""
    from msseg.runtime.threads import Threads, allowed_cores

    pairs, missing = pairing
    levels = _common_levels(pairs) if request.all_cuts else None
    scored = []
    with Threads(min(allowed_cores(), _MAX_THREADS)) as threads:
        outcomes = threads.each(functools.partial(_try_pair, request, levels), pairs)
        for pair, outcome in zip(pairs, outcomes, strict=True):
            if isinstance(outcome, InputError):
                say(f"msseg: {outcome}", err=True)
                continue
            scored.append(outcome)
            if only_total_of is None:
                _print_scores([outcome], str(pair.labels), {"labels": str(pair.labels)}, request)
    if missing:
        _say_missing(missing)
    if scored and shows_total:
        count = len(scored)
        title = f"{count} of {count + len(missing)} images" if missing else f"{count} images"
        fields: dict = {"images": count} | ({"missing": len(missing)} if missing else {})
        if only_total_of:
            title, fields = f"{only_total_of}, {title}", {"labels": str(only_total_of)} | fields
        _print_scores(scored, title, fields, request)
    return scored


def _try_pair(request: _Request, levels: np.ndarray | None, pair: Pair) -> _Scored | InputError:
    try:
        return _score_pair(request, levels, pair)
    except InputError as error:
        return error


def _score_pair(request: _Request, levels: np.ndarray | None, pair: Pair) -> _Scored:
    """Score a label map against every reference in its truth, and with `levels` its hierarchy."""
    from msseg.labels import evaluation
    from msseg.readers.label_images import read_labels, read_truth
    from msseg.results.commit import holds_no_labels

    path = pair.labels
    if pair.truth is None:
        raise InputError(f"{path}: {pair.problem}")
    for file in (path, pair.truth):
        if holds_no_labels(file):
            raise InputError(
                f"{file}: is an output of msseg that holds no labels to score; give NAME.labels.tif"
            )
    labels = read_labels(path)
    truths = read_truth(pair.truth, labels.ndim == 3, request.ignore)
    try:
        for true, known in truths:
            evaluation.check_same_size(labels, true)
            if not known.any():
                spelt = ",".join(map(str, request.ignore))
                raise InputError(f"its truth holds nothing but {spelt}, which is ignored")
        if request.boundaries and labels.ndim == 3:
            raise InputError("has frames, and --boundaries is for flat images")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    cuts = None
    if levels is not None:
        cuts = evaluation.evaluate_cuts(_hierarchy_of(path), levels, truths, request.boundaries)
    is_mostly_zero = any((true[known] == 0).mean() > 0.5 for true, known in truths)
    as_saved = evaluation.evaluate(labels, truths, request.objects, request.boundaries)
    return _Scored(as_saved, cuts, is_mostly_zero)


def _common_levels(pairs: list[Pair]) -> np.ndarray:
    from msseg.labels.evaluation import common_levels

    heights = []
    for pair in pairs:
        with contextlib.suppress(InputError):  # it is reported when its turn comes
            heights.append(_hierarchy_of(pair.labels).heights)
    return common_levels(heights)


def _hierarchy_of(labels: Path) -> Hierarchy:
    """Return the hierarchy of the result that a label map belongs to."""
    from msseg.results.loading import load_segmentation

    record = labels.with_name(f"{labels.stem.removesuffix('.labels')}.json")
    if not (labels.stem.endswith(".labels") and record.is_file()):
        raise InputError(
            f"{labels}: --all-cuts needs a NAME.labels.tif with its NAME.json beside it"
        )
    if (hierarchy := load_segmentation(record).hierarchy) is None:
        raise InputError(
            f"{labels}: has no hierarchy to cut; segment with --regions, or with --save hierarchy"
        )
    return hierarchy


def _say_missing(truths: list[Path]) -> None:
    names = ", ".join(map(str, truths[:_MAX_NAMED])) + (", …" if truths[_MAX_NAMED:] else "")
    subject = "1 truth has" if len(truths) == 1 else f"{len(truths)} truths have"
    say(printable(f"msseg: {subject} no label map, and no part in the scores: {names}"), err=True)


def _print_scores(scored: list[_Scored], title: str, fields: dict, request: _Request) -> None:
    """Print the pooled scores in one line, which starts with `title`, or in JSON with `fields`."""
    from msseg.labels.evaluation import best_of_cuts, pool_evaluations

    measures = pool_evaluations([each.evaluation for each in scored]).measures()
    if cuts := [each.cuts for each in scored if each.cuts]:
        measures |= best_of_cuts(cuts)
    if request.as_json:
        say(json.dumps(fields | measures))
    else:
        numbers = (f"{_SHOWN_AS.get(name, name)} {value:.3f}" for name, value in measures.items())
        say(f"{printable(title)}: {' '.join(numbers)}")

"""`msseg evaluate`: score label maps against their ground truth, and print the scores."""

from __future__ import annotations

import json
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from msseg.cli.console import DONE, FAILED, say
from msseg.errors import InputError, printable

if TYPE_CHECKING:
    from msseg.cli.pairing import Pair
    from msseg.labels.evaluation import Matches, Score

_EXAMPLES = """\b
Examples:
  msseg evaluate msseg-out/cells.labels.tif cells-truth.png
  msseg evaluate msseg-out/ BSDS500/groundTruth/val/
  msseg evaluate msseg-out/ nuclei/labels/ --objects
"""

_PATH = click.Path(exists=True, path_type=Path)
_MAX_NAMED = 10  # truths without a label map
_MOSTLY_ZERO_WARNING = (
    "the truth is mostly 0, so even a blank map scores well; give --objects if 0 is the"
    " background, or --ignore 0 if it is unknown"
)


class _Evaluation(NamedTuple):
    score: Score
    matches: Matches | None  # with --objects
    truth_is_mostly_zero: bool


@click.command(epilog=_EXAMPLES)
@click.argument("labels", type=_PATH)
@click.argument("truth", type=_PATH)
@click.option("--objects", is_flag=True, help="Add the precision, recall and F1 of objects on 0.")
@click.option("--ignore", metavar="VALUE|R,G,B", help="Leave out where the truth holds this.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON lines; the last is the total.")
def evaluate(labels: Path, truth: Path, objects: bool, ignore: str | None, as_json: bool) -> None:
    """Score label maps against reference segmentations.

    Prints covering and the probabilistic Rand index (higher is better) and the variation of
    information in bits (lower is better). TRUTH holds label images or BSDS .mat files. In
    folders, NAME.labels.tif is paired with NAME.mat, NAME_masks.tif, NAME.png and the like.
    """
    if labels.is_dir() and not truth.is_dir():
        raise click.UsageError("LABELS is a folder, so TRUTH must be one too")

    from msseg.cli.pairing import pair_files

    ignored = _parse_ignore(ignore)
    pairs, missing = pair_files(labels, truth)
    if not pairs:
        say(printable(f"msseg: {labels}: holds no label maps"), err=True)
        sys.exit(FAILED)
    evaluations = []
    status = DONE
    for pair in pairs:
        try:
            evaluation = _evaluate_pair(pair, objects, ignored)
        except InputError as error:
            say(f"msseg: {error}", err=True)
            status = FAILED
            continue
        evaluations.append(evaluation)
        _print_scores(evaluation, str(pair.labels), {"labels": str(pair.labels)}, as_json)
    if missing:
        _say_missing(missing)
    if evaluations:
        total = _average(evaluations)
        if labels.is_dir():
            count = len(evaluations)
            title = f"{count} of {count + len(missing)}" if missing else str(count)
            fields = {"images": count} | ({"missing": len(missing)} if missing else {})
            _print_scores(total, f"{title} images", fields, as_json)
        if total.truth_is_mostly_zero and not objects:
            say(f"msseg: {_MOSTLY_ZERO_WARNING}", err=True)
    sys.exit(status)


def _parse_ignore(text: str | None) -> list[int]:
    if text is None:
        return []
    if not re.fullmatch(r"-?\d{1,18}|\d{1,5}(, ?\d{1,5}){2}", text.strip()):
        raise click.UsageError(f"--ignore {text!r}: give a value such as 255, or a colour R,G,B")
    return [int(number) for number in text.split(",")]


def _evaluate_pair(pair: Pair, objects: bool, ignore: list[int]) -> _Evaluation:
    """Score a label map against every reference in its truth."""
    from msseg.labels.evaluation import as_objects, check_same_size, match_objects, on_zero, score
    from msseg.readers.label_images import read_labels, read_truth
    from msseg.results.commit import holds_no_labels

    path = pair.labels
    if pair.truth is None:
        raise InputError(f"{path}: {pair.problem}")
    for file in (path, pair.truth):
        if holds_no_labels(file):
            raise InputError(
                f"{file}: is an output of msseg that holds no labels; give NAME.labels.tif"
            )
    labels = read_labels(path)
    truths = read_truth(pair.truth, labels.ndim == 3, ignore)
    evaluations = []
    try:
        for reference, known in truths:
            check_same_size(labels, reference)
            if not known.any():
                spelt = ",".join(map(str, ignore))
                raise InputError(f"its truth holds nothing but {spelt}, which is ignored")
            if objects:
                labels, reference = as_objects(labels), as_objects(on_zero(reference * known))
            predicted, true = labels[known], reference[known]
            matches = match_objects(predicted, true) if objects else None
            is_mostly_zero = (true == 0).mean() > 0.5
            evaluations.append(_Evaluation(score(predicted, [true]), matches, is_mostly_zero))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return _average(evaluations)


def _say_missing(truths: list[Path]) -> None:
    names = ", ".join(map(str, truths[:_MAX_NAMED])) + (", …" if truths[_MAX_NAMED:] else "")
    subject = "1 truth has" if len(truths) == 1 else f"{len(truths)} truths have"
    say(printable(f"msseg: {subject} no label map, and no part in the scores: {names}"), err=True)


def _average(evaluations: list[_Evaluation]) -> _Evaluation:
    from msseg.labels.evaluation import pool, pool_matches

    matches = [evaluation.matches for evaluation in evaluations if evaluation.matches]
    return _Evaluation(
        pool([evaluation.score for evaluation in evaluations]),
        pool_matches(matches) if matches else None,
        any(evaluation.truth_is_mostly_zero for evaluation in evaluations),
    )


def _print_scores(evaluation: _Evaluation, title: str, fields: dict, as_json: bool) -> None:
    """Print one line, which starts with `title`, or in JSON with `fields`."""
    score, matches, _ = evaluation
    if as_json:
        fields |= {"covering": score.covering, "pri": score.pri, "vi": score.vi}
        say(json.dumps(fields | (matches._asdict() if matches else {})))
    else:
        numbers = f"covering {score.covering:.3f} PRI {score.pri:.3f} VI {score.vi:.3f}"
        if matches:
            numbers += " precision {:.3f} recall {:.3f} F1 {:.3f}".format(*matches)
        say(f"{printable(title)}: {numbers}")

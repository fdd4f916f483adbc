"""`msseg evaluate`: pair label maps with their ground truth, and print their scores."""

from __future__ import annotations

import json
import sys
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from msseg.cli.console import DONE, FAILED, say
from msseg.errors import InputError, printable
from msseg.readers.paths import IMAGE_SUFFIXES

if TYPE_CHECKING:
    from msseg.labels.evaluation import Matches, Score

_EXAMPLES = """\b
Examples:
  msseg evaluate msseg-out/cells.labels.tif cells-truth.png
  msseg evaluate msseg-out/ BSDS500/groundTruth/val/
  msseg evaluate msseg-out/ nuclei/labels/ --objects
"""

_PATH = click.Path(exists=True, path_type=Path)
_LABEL_SUFFIXES = IMAGE_SUFFIXES | {".npy"}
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
@click.option("--ignore", metavar="VALUE", type=int, help="Leave out where the truth holds this.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON lines; the last is the total.")
def evaluate(labels: Path, truth: Path, objects: bool, ignore: int | None, as_json: bool) -> None:
    """Score label maps against reference segmentations.

    Prints covering and the probabilistic Rand index (higher is better) and the variation of
    information in bits (lower is better). TRUTH holds label images or BSDS .mat files. In
    folders, NAME.labels.tif is paired with NAME.mat, NAME.png and the like.
    """
    if labels.is_dir() and not truth.is_dir():
        raise click.UsageError("LABELS is a folder, so TRUTH must be one too")

    truths = _files_by_name(truth, _LABEL_SUFFIXES | {".mat"})
    label_maps = _files_by_name(labels, _LABEL_SUFFIXES)
    if not label_maps:
        say(printable(f"msseg: {labels}: holds no label maps"), err=True)
        sys.exit(FAILED)
    evaluations = []
    status = DONE
    for name, paths in label_maps.items():
        candidates = _truth_candidates(name, truths) if truth.is_dir() else [truth]
        for path in paths:
            try:
                evaluation = _evaluate_file(path, candidates, objects, ignore)
            except InputError as error:
                say(f"msseg: {error}", err=True)
                status = FAILED
                continue
            evaluations.append(evaluation)
            _print_scores(evaluation, str(path), {"labels": str(path)}, as_json)
    if evaluations:
        total = _average(evaluations)
        if labels.is_dir():
            count = len(evaluations)
            _print_scores(total, f"{count} images", {"images": count}, as_json)
        if total.truth_is_mostly_zero and not objects:
            say(f"msseg: {_MOSTLY_ZERO_WARNING}", err=True)
    sys.exit(status)


def _files_by_name(given: Path, suffixes: frozenset[str]) -> dict[Path, list[Path]]:
    """Return a file, or those under a folder, by their relative path without suffixes."""
    if given.is_dir():
        root = given
        paths = [
            path
            for path in sorted(given.rglob("*"))
            if path.suffix.lower() in suffixes
            and not any(part.startswith(".") for part in path.relative_to(given).parts)
        ]
        # Among msseg's outputs, only the label maps count.
        paths = [path for path in paths if path.stem.endswith(".labels")] or paths
    else:
        root = given.parent
        paths = [given]
    by_name = defaultdict(list)
    for path in paths:
        by_name[path.relative_to(root).parent / path.stem.removesuffix(".labels")].append(path)
    return by_name


def _truth_candidates(name: Path, truths: dict[Path, list[Path]]) -> list[Path]:
    """Return the truths at the same relative path, or else those of the same name anywhere."""
    if name in truths:
        return truths[name]
    return [path for other, paths in truths.items() if other.name == name.name for path in paths]


def _evaluate_file(
    path: Path, candidates: list[Path], objects: bool, ignore: int | None
) -> _Evaluation:
    """Score a label map against every reference in its truth. A .mat file is preferred as that."""
    from msseg.labels.evaluation import check_same_size, match_objects, score
    from msseg.readers.label_images import read_labels, read_truth

    candidates = [file for file in candidates if file.suffix.lower() == ".mat"] or candidates
    if not candidates:
        raise InputError(f"{path}: TRUTH has no file of this name")
    if len(candidates) > 1:
        raise InputError(f"{path}: both {candidates[0]} and {candidates[1]} could be its truth")
    labels = read_labels(path)
    references = read_truth(candidates[0], stacked=labels.ndim == 3)
    evaluations = []
    try:
        for reference in references:
            check_same_size(labels, reference)
            known = reference != ignore
            if not known.any():
                raise InputError(f"its truth holds nothing but {ignore}, which is ignored")
            predicted, true = labels[known], reference[known]
            matches = match_objects(predicted, true) if objects else None
            is_mostly_zero = (true == 0).mean() > 0.5
            evaluations.append(_Evaluation(score(predicted, [true]), matches, is_mostly_zero))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return _average(evaluations)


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

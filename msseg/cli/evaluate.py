"""`msseg evaluate`."""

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
_MOSTLY_ZERO = (
    "the truth is mostly 0, so even a blank map scores well; give --objects if 0 is the"
    " background, or --ignore 0 if it is unknown"
)


class _Scored(NamedTuple):
    score: Score
    matches: Matches | None
    mostly_zero: bool  # the truth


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
    from msseg.labels.evaluation import pool, pool_matches

    truths = _by_name(truth, _LABEL_SUFFIXES | {".mat"})
    maps = _by_name(labels, _LABEL_SUFFIXES)
    if not maps:
        say(printable(f"msseg: {labels}: holds no label maps"), err=True)
    scores, failed = [], not maps
    for name, paths in maps.items():
        partners = _partners(name, truths) if truth.is_dir() else [truth]
        for path in paths:
            try:
                scores.append(found := _score(path, partners, objects, ignore))
                _print({"labels": str(path)}, str(path), found.score, found.matches, as_json)
            except InputError as error:
                say(f"msseg: {error}", err=True)
                failed = True
    if scores and labels.is_dir():
        matches = [each.matches for each in scores if each.matches]
        totals = pool([each.score for each in scores]), pool_matches(matches) if objects else None
        _print({"images": len(scores)}, f"{len(scores)} images", *totals, as_json)
    if any(each.mostly_zero for each in scores) and not objects:
        say(f"msseg: {_MOSTLY_ZERO}", err=True)
    sys.exit(FAILED if failed else DONE)


def _by_name(given: Path, suffixes: frozenset[str]) -> dict[Path, list[Path]]:
    """Return a file, or those under a folder, by their relative path without endings."""
    paths, root = [given], given.parent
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
    named = defaultdict(list)
    for path in paths:
        named[path.relative_to(root).parent / path.stem.removesuffix(".labels")].append(path)
    return named


def _partners(name: Path, truths: dict[Path, list[Path]]) -> list[Path]:
    """Prefer the same relative path; otherwise take the same name anywhere."""
    alike = (path for other, paths in truths.items() if other.name == name.name for path in paths)
    return truths.get(name) or list(alike)


def _score(path: Path, partners: list[Path], objects: bool, ignore: int | None) -> _Scored:
    from msseg.labels.evaluation import check_same_size, match_objects, pool, pool_matches, score
    from msseg.readers.label_images import read_labels, read_truth

    partners = [each for each in partners if each.suffix.lower() == ".mat"] or partners
    if not partners:
        raise InputError(f"{path}: TRUTH has no file of this name")
    if len(partners) > 1:
        raise InputError(f"{path}: both {partners[0]} and {partners[1]} could be its truth")
    labels = read_labels(path)
    references = read_truth(partners[0], stacked=labels.ndim == 3)
    scores, matches, mostly_zero = [], [], False
    try:
        for reference in references:
            check_same_size(labels, reference)
            ours, theirs = labels[reference != ignore], reference[reference != ignore]
            if not theirs.size:
                raise InputError(f"its truth holds nothing but {ignore}, which is ignored")
            scores.append(score(ours, [theirs]))
            matches += [match_objects(ours, theirs)] if objects else []
            mostly_zero |= (theirs == 0).mean() > 0.5
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return _Scored(pool(scores), pool_matches(matches) if objects else None, mostly_zero)


def _print(fields: dict, title: str, score: Score, matches: Matches | None, as_json: bool) -> None:
    if as_json:
        fields |= {"covering": score.covering, "pri": score.pri, "vi": score.vi}
        say(json.dumps(fields | (matches._asdict() if matches else {})))
    else:
        numbers = f"covering {score.covering:.3f} PRI {score.pri:.3f} VI {score.vi:.3f}"
        if matches:
            numbers += " precision {:.3f} recall {:.3f} F1 {:.3f}".format(*matches)
        say(f"{printable(title)}: {numbers}")

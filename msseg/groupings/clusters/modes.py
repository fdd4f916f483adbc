"""Run the report's method on a picture's pixels, and lay its modes out over them."""

import functools

import numpy as np

from msseg.meanshift.cells import cell_keys
from msseg.meanshift.engine import Bandwidths, Partition
from msseg.method.confidence import measure_confidence
from msseg.method.selection import Domain
from msseg.method.solving import Problem, solve
from msseg.options.plan import Plan
from msseg.picture.sampling import Sample
from msseg.picture.spaces import Pixels
from msseg.picture.upsampling import upsample
from msseg.pipeline.modemap import ModeMap
from msseg.pipeline.run import Run
from msseg.runtime.indexing import number, number_pairs
from msseg.runtime.threads import Threads

_ROUNDING_VARIANCE = 1 / 12  # of whole pixels and levels; keeps a flat cluster's Gaussian finite
_SAME_MODE = 0.25  # bandwidths; nearer modes of one cluster pool their votes for a pixel
_COLOUR_VOTE = 0.5  # of a typical colour bandwidth


def find_modes(run: Run, sample: Sample, threads: Threads) -> ModeMap:
    problem, settings = _problem(run.plan, sample), run.plan.settings
    choice, partition, trials = solve(
        problem, settings, threads, run.listener, bool(run.keep_trial)
    )
    leads = measure_confidence(problem, choice, settings, threads) if run.with_confidence else []
    mapped = functools.partial(_map_modes, choice.bandwidths, leads, sample, run.pixels, threads)
    for (domain, scale), trial in trials.items():
        assert run.keep_trial
        run.keep_trial(domain, scale, mapped(trial))
    return mapped(partition)


def _problem(plan: Plan, sample: Sample) -> Problem:
    """Components take the places of the first bands, whose bandwidths all the bands share."""
    count = plan.axes + sample.levels.shape[-1]
    domains = []
    for features, scales in plan.domains:
        if kept := [place for place, k in enumerate(features) if k < count]:
            domains.append(Domain([features[place] for place in kept], scales[:, kept]))
    floor = np.full(count, _ROUNDING_VARIANCE)
    return Problem(sample.points(), plan.features[:count], domains, floor, sample.steps)


def _map_modes(
    bandwidths: Bandwidths,
    leads: list[np.ndarray],
    sample: Sample,
    pixels: Pixels,
    threads: Threads,
    partition: Partition,
) -> ModeMap:
    """Lay a partition of a sample's points out over the whole picture."""
    typical = np.sort(bandwidths.table, axis=0)[len(bandwidths.table) // 2]
    modes = partition.modes.astype(np.float32)
    kinds = partition.ends
    if sample.stride > 1:
        kinds = number(cell_keys(modes, _SAME_MODE * typical, partition.clusters))[0][kinds]
    rows, firsts = number_pairs(kinds, bandwidths.groups)
    colour_width = _COLOUR_VOTE * typical[sample.used.ndim :]
    index = upsample(sample.laid_out(rows + 1), sample, pixels, colour_width, threads)
    ends, masked = partition.ends[firsts], np.full((1, len(typical)), np.nan)
    confidence = np.full((1 + len(firsts), len(leads)), np.nan, np.float32)
    for domain, lead in enumerate(leads):
        mean, square = (np.bincount(rows, each) / np.bincount(rows) for each in (lead, lead**2))
        confidence[1:, domain] = (mean - np.sqrt((square - mean**2).clip(0))).clip(0).round(2)
    return ModeMap(
        index,
        np.concatenate([masked, modes[ends]], dtype=np.float32),
        np.concatenate([masked, bandwidths.table[bandwidths.groups[firsts]]], dtype=np.float32),
        confidence,
        np.concatenate([[0], partition.clusters[ends] + 1], dtype=np.int32),
    )

"""From a picture and its settings to each pixel's mode."""

import numpy as np

from msseg.method import Problem, smallest_bandwidths, solve
from msseg.options.plan import make_plan
from msseg.pixels.labels import relabel
from msseg.pixels.modemap import map_modes
from msseg.pixels.sampling import Pixels, choose_stride, pick
from msseg.runtime.threads import Threads
from msseg.files.reading import read_picture
from msseg.options.settings import Settings
from types import SimpleNamespace

def segment(image, jobs=2, **k):
    picture=read_picture(image); plan=make_plan(Settings(**k), picture)
    with Threads(jobs) as threads:
        pixels=Pixels(picture, plan.settings.color_space)
        sample=pick(pixels, choose_stride(picture.samples[...,0].size, smallest_bandwidths(plan.domains)[:2].min(), plan.settings.accuracy))
        s=solve(Problem(sample.points(), plan.features, plan.domains, np.full(len(plan.features),1/12), sample.lattice()), plan.settings, threads)
        m=map_modes(s.partition,s.bandwidths,sample,pixels,threads)
    return SimpleNamespace(labels=relabel(m.index,m.clusters),modes=m.modes[m.index],bandwidths=m.bandwidths[m.index],settings=plan.settings)

"""What programs written against a release rely on."""

import doctest
import gzip
import inspect
import pickle

import numpy as np
import pytest
from scenes import ROOT, SAMPLES

import msseg
from msseg.api.arguments import Options
from msseg.options.settings import Settings

PUBLIC = "segment", "segment_file", "load", "cluster", "density", "Result", "AdaptiveMeanShift"


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstrings_examples_hold(name, workdir):
    (workdir / "sample_images").symlink_to(SAMPLES)
    runner = doctest.DocTestRunner()
    for examples in doctest.DocTestFinder().find(getattr(msseg, name)):
        runner.run(examples)
    assert runner.tries and not runner.failures


def test_every_setting_is_a_keyword():
    assert Options.__annotations__.keys() == vars(Settings()).keys()
    assert Options.__annotations__.keys() < inspect.signature(msseg.segment).parameters.keys()


def test_a_mistyped_keyword_is_named(workdir):
    for call in (msseg.segment, lambda path, **more: msseg.segment_file(path, "out", **more)):
        with pytest.raises(TypeError, match=r"segment(_file)?\(\) got .* 'meansize'"):
            call("scene.png", meansize=9)


def test_results_pickled_by_release_0_3_load_and_work(tmp_path):
    with gzip.open(ROOT / "tests/saved/results.pickle.gz") as file:
        old = pickle.load(file)
    for result, labels in old.values():
        assert np.array_equal(pickle.loads(pickle.dumps(result)).labels, labels)
    for name in ("selected", "segments"):
        result = old[name][0]
        assert result.cut(3).clusters == 3
        loaded = msseg.load(result.save(tmp_path, name, "table,polygons,boundaries"))
        assert np.array_equal(loaded.image, result.image)
    assert old["selected"][0].confidence.shape[2] == 2
    assert old["window"][0].image.shape == (7, 17, 3)

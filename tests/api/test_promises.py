"""What programs written against a release rely on."""

import doctest
import inspect
import pickle

import numpy as np
import pytest
from scenes import SAMPLES

import msseg
from msseg.options.settings import Options, Settings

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


def test_a_result_survives_pickling(workdir):
    """Pools of processes send results back that way."""
    result = msseg.segment("scene.png", mean_size=50)
    copy = pickle.loads(pickle.dumps(result))
    assert np.array_equal(copy.labels, result.labels)
    assert np.array_equal(copy.cut(3).labels, result.cut(3).labels)

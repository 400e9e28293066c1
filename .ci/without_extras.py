"""Checks of an installed wheel, in an environment that has none of the extras."""

from importlib import resources, util

from ebyframe import BY, Estimates

assert not util.find_spec("matplotlib") and not util.find_spec("dask")
assert resources.files("ebyframe").joinpath("py.typed").is_file()
try:
    BY().fit(Estimates([1.0], 1.0)).report([0]).plot()
except ImportError as error:
    assert "pip install" in str(error) and "[plot]" in str(error)
else:
    raise AssertionError("A plot was made without matplotlib.")

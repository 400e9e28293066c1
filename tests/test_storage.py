"""What a pickle holds. The pickles of each release are opened by .ci/released."""

import pickle
import re

import catalog
import pytest
from sklearn.base import clone

import ebyframe as eb

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.EbyframeWarning")


@pytest.mark.parametrize("constructor", catalog.ANYTIME, ids=catalog.label)
def test_a_pickle_holds_no_path_that_could_move(constructor):
    fitted = eb.SelectiveInference(reporter=eb.EBY(constructor)).partial_fit(*catalog.binary_rows())
    stored = pickle.dumps([fitted, fitted.report()])
    assert set(re.findall(rb"ebyframe\.[a-z_.]+", stored)) == {b"ebyframe._pickling.names"}
    assert str(pickle.loads(stored)[0].report()) == str(fitted.report())


def test_a_users_subclass_keeps_its_own_path():
    stored = pickle.dumps(clone(catalog.KnownVariance(0.3)))
    assert b"catalog" in stored
    assert pickle.loads(stored).bet == 0.3


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("ebyframe._pickling.names.FORMAT", 99)
        stored = pickle.dumps(eb.EBY())
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        pickle.loads(stored)
    with pytest.raises(ValueError, match="holds a XYZ.*Upgrade"):
        pickle.loads(pickle.dumps(eb.EBY()).replace(b"EBY", b"XYZ"))

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from catalog import assert_same_intervals, label, unused_arms
from scipy import sparse
from sklearn.base import clone

from ebyframe import SelectiveInference
from ebyframe.classical import StudentCI
from ebyframe.estimands import Coefficients, Difference
from ebyframe.families import BetaBinomial, Betting, BettingDifference, Hoeffding

CLEAN = (np.random.default_rng(0).random((120, 3)) < [0.4, 0.5, 0.6]).astype(float)
NAMES = ["größe", "b", "日本"]
FRAME = pd.DataFrame(CLEAN, columns=NAMES)
ARMS = np.arange(120) % 2


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


NAMED = {
    **{
        dtype: FRAME.astype(int).astype(dtype)
        for dtype in [
            "bool",
            "boolean",
            "Int8",
            "Float64",
            "uint8",
            "uint64",
            "float32",
            "object",
            "int64[pyarrow]",
            "double[pyarrow]",
            "bool[pyarrow]",
            "category",
        ]
    },
    "mixed": FRAME.astype(dict(zip(NAMES, ["bool", "Int64", "float16"], strict=True))),
    "decimal": FRAME.map(Decimal),
    "polars": pl.DataFrame(CLEAN, schema=NAMES, orient="row").cast(
        {"b": pl.Boolean, "日本": pl.UInt8}
    ),
    "pyarrow": pa.table(dict(zip(NAMES, CLEAN.T, strict=True))),
}
UNNAMED = {
    "list": CLEAN.tolist(),
    "read-only": read_only(CLEAN),
    "fortran": read_only(np.asfortranarray(CLEAN)),
    "strided": np.repeat(CLEAN, 2, axis=1)[:, ::2],
    "bool array": CLEAN.astype(bool),
    "object array": CLEAN.astype(object),
    "masked": np.ma.array(CLEAN),
}
READERS = [
    StudentCI(),
    StudentCI(Difference()),
    StudentCI(Coefficients()),
    Betting(),
    Hoeffding(),
    BetaBinomial(),
]


@pytest.mark.parametrize("constructor", READERS, ids=label)
@pytest.mark.parametrize("form", [*NAMED, *UNNAMED])
@unused_arms
def test_every_form_gives_the_same_result(form, constructor):
    fitted = clone(constructor).fit({**NAMED, **UNNAMED}[form], ARMS)
    assert_same_intervals(fitted, clone(constructor).fit(CLEAN, ARMS), rtol=1e-10)
    assert list(fitted.parameter_names_) == (NAMES if form in NAMED else [0, 1, 2])


@pytest.mark.parametrize("constructor", READERS, ids=label)
@unused_arms
def test_inputs_are_neither_modified_nor_relied_on(constructor):
    X = np.asfortranarray(CLEAN)
    X[3, 1] = np.nan
    original = X.copy()
    fitted = clone(constructor).set_params(nan_policy="omit").fit(X, ARMS)
    np.testing.assert_array_equal(X, original)
    X[:] = 0
    assert_same_intervals(fitted, clone(fitted).fit(original, ARMS))


@pytest.mark.filterwarnings("ignore:No null was named")
def test_series_and_multiindex():
    for series in (FRAME["b"], pl.Series("b", CLEAN[:, 1])):
        assert list(StudentCI().fit(series).parameter_names_) == ["b"]
    columns = pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)])
    reporter = SelectiveInference().fit(pd.DataFrame(CLEAN, columns=columns)).reporter_
    assert reporter.report(("a", 2)).selected.tolist() == [1]
    assert reporter.report([("b", 1), ("a", 1)]).to_frame().index.equals(columns[[0, 2]])


@pytest.mark.parametrize(
    "gappy",
    [
        pd.DataFrame({"x": pd.array([1, None, 0, 1], "Int64")}),
        pd.DataFrame({"x": pd.array([True, None, False, True], "boolean")}),
        pd.DataFrame({"x": [1, pd.NA, 0, Decimal(1)]}),
        pl.DataFrame({"x": [True, None, False, True]}),
        pa.table({"x": [1, None, 0, 1]}),
        np.ma.array([[1], [9], [0], [1]], mask=[[0], [1], [0], [0]]),
        [[1], [None], [0], [1]],
    ],
)
def test_every_spelling_of_missing(gappy):
    with pytest.raises(ValueError, match="missing values.*nan_policy='omit'"):
        Betting().fit(gappy)
    assert Betting(nan_policy="omit").fit(gappy).estimate_ == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    "constructor", [StudentCI(), Betting((0, 9)), StudentCI(nan_policy="omit")], ids=label
)
@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (["1,5", "2,5"], "text"),
        (["12%", "3%"], "text"),
        ([1.0, "$3"], "text"),
        (["1", "2"], "text"),
        (pd.Categorical(["a", "b"]), "text"),
        (pd.to_datetime(["2020-01-01", "2020-01-02"]), "dates"),
        (pd.to_datetime(["2020-01-01", "2020-01-02"], utc=True), "dates"),
        (pd.to_timedelta([1, 2], "D"), "dates"),
        ([1.0, -np.inf], "infinity"),
        ([1j, 2], "omplex"),
    ],
)
def test_bad_columns_are_named(constructor, column, cause):
    with pytest.raises(ValueError, match=cause) as error:
        clone(constructor).fit(pd.DataFrame({"fine": [1.0, 2.0], "price": column}))
    assert "'price'" in str(error.value) and "fine" not in str(error.value)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (FRAME.set_axis(["a", "b", "a"], axis=1), "Duplicate column names: 'a'"),
        (FRAME[:0], "no rows"),
        (FRAME[[]], "no columns"),
        (CLEAN[:, 0], "Reshape your data"),
        ([[1, 2], [3]], "differ in length"),
        ([[1, "x"], [3, 4]], "Column 1 holds text"),
        ([[1e200], [-1e200]], "too large"),
    ],
)
def test_bad_shapes(X, message):
    with pytest.raises(ValueError, match=message):
        StudentCI().fit(X)


WORDS = np.array(["control", "test"])[ARMS]


@pytest.mark.parametrize("constructor", [StudentCI(Difference()), BettingDifference()], ids=label)
@pytest.mark.parametrize(
    "y",
    [
        WORDS,
        WORDS.tolist(),
        ARMS == 1,
        ARMS * 2.5,
        ARMS[:, None],
        pd.Series(WORDS, dtype="string[pyarrow]"),
        pd.Series(ARMS, dtype="Int64"),
        pd.Series(WORDS).sample(frac=1, random_state=0),
        pd.DataFrame({"arm": WORDS})[::-1],
        pd.Categorical(np.array(["z", "a"])[ARMS], categories=["unused", "z", "a"]),
        pl.Series(WORDS),
        pl.Series(np.array(["z", "a"])[ARMS], dtype=pl.Enum(["z", "a"])),
        pa.chunked_array([WORDS]),
    ],
    ids=range(13),
)
@pytest.mark.filterwarnings("ignore:X and y were paired by their row labels")
def test_every_form_of_arms(constructor, y):
    assert_same_intervals(clone(constructor).fit(FRAME, y), clone(constructor).fit(CLEAN, ARMS))


@pytest.mark.parametrize(
    ("control", "y", "message"),
    [
        (None, [*WORDS[:-1], None], "missing arm label.* row 119"),
        (None, [*WORDS[:-1].tolist(), np.nan], "missing arm label"),
        (None, [*WORDS[:-1], " "], "missing arm label"),
        ("contrl", WORDS, "control='contrl' is not an arm. Did you mean 'control'"),
        (None, ["a"] * 120, "one arm only"),
        (None, [*WORDS[:-1], "Test "], "'test' and 'Test ' differ only in case"),
        (None, np.arange(120) / 7, "too many to be arms"),
        (None, ARMS[:-1], "one entry for each of the 120 rows"),
        (None, pd.Series(ARMS, index=range(1, 121)), "different row labels"),
        (None, None, "requires y"),
    ],
)
def test_bad_arms(control, y, message):
    with pytest.raises(ValueError, match=message):
        StudentCI(Difference(control)).fit(FRAME, y)


@pytest.mark.parametrize(
    "constructor", [r for r in READERS if not isinstance(r, Betting)], ids=label
)
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
@unused_arms
def test_sparse_input(constructor, form):
    X = CLEAN.copy()
    X[5, 0] = np.nan
    omitting = clone(constructor).set_params(nan_policy="omit")
    assert_same_intervals(clone(omitting).fit(form(X), ARMS), omitting.fit(X, ARMS))
    with pytest.raises(ValueError, match="NaN.* column 0"):
        clone(constructor).fit(form(X), ARMS)


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")
def test_sparse_input_is_never_densified():
    # Dense, this would take 800 GB.
    rows = np.arange(10**6)
    X = sparse.csr_matrix((np.full(10**6, 2.0), (rows, rows % 10**5)))
    fitted = StudentCI().fit(X)
    np.testing.assert_allclose(fitted.estimate_, 2e-5)
    np.testing.assert_allclose(fitted.stderr_, np.sqrt((40 - 4e-4) / (10**6 - 1) / 10**6))
    with pytest.raises(TypeError, match="needs the rows in memory.*sparse"):
        Betting((0, 2)).fit(X)

"""One experiment as people save it: the clean result, or an error that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, experiment
from numpy.testing import assert_allclose

import ratereg

FORMULA = "y ~ arm * (x1 + site)"


@pytest.fixture
def data():
    data = experiment().round(2)
    data["arm"], data["site"] = data.z.map({0: "placebo", 1: "drug"}), ["north", "south"] * 25
    data.loc[4, "x1"] = np.nan
    return data[["y", "arm", "x1", "site"]]


def csv(data, **options):
    return data.to_csv(index=False, lineterminator="\n", **options)


def read(text, **options):
    return pd.read_csv(io.BytesIO(text.encode()), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "save",
    [
        csv,
        lambda d: csv(d, na_rep="n/a"),
        lambda d: csv(d, na_rep=" "),
        lambda d: "\ufeff" + csv(d),
        lambda d: csv(d).replace("\n", "\r\n"),
        lambda d: csv(d).replace("\n", "\n\n", 5) + ",,,\n,,,\n",
        lambda d: csv(d, quoting=1),
        lambda d: csv(d.assign(arm=d.arm.str.upper())),
        lambda d: csv(d.assign(arm=" " + d.arm)),
        lambda d: csv(d) + "123.4,,,\n",
    ],
)
def test_read_as_the_clean_file(data, save):
    assert_same(ratereg.fit(FORMULA, read(save(data))), ratereg.fit(FORMULA, data))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("save", "cause", "read_options"),
    [
        (
            lambda d: csv(d, sep=";", decimal=","),
            "sep=';', decimal=','",
            {"sep": ";", "decimal": ","},
        ),
        (lambda d: csv(d, sep="\t"), r"sep='\t'", {"sep": "\t"}),
        (lambda d: csv(d, decimal=","), "decimal=','", {"decimal": ","}),
        (
            lambda d: csv(d, na_rep="."),
            "'x1' is mostly numbers but was read as text, because it holds '.'",
            {"na_values": "."},
        ),
        (lambda d: "Trial 7\n" + csv(d), "header=1", {"header": 1}),
        (lambda d: "Trial 7,,,\n\n,,,\n" + csv(d), "header=2", {"header": 2}),
        (lambda d: "sep=;\n" + csv(d, sep=";"), "skiprows=1", {"sep": ";", "skiprows": 1}),
        (lambda d: csv(d).replace(",", ", ", 3), "Did you mean ' arm'", {"skipinitialspace": True}),
        (
            lambda d: csv(d).replace("drug", "Drug", 3),
            "'Drug' and 'drug'",
            {"converters": {"arm": str.lower}},
        ),
        (lambda d: csv(d) + "y,arm,x1,site\n", "because it holds 'y'", {"nrows": 50}),
    ],
)
def test_error_names_the_cause(data, save, cause, read_options):
    with pytest.raises(ValueError) as caught:
        ratereg.fit(FORMULA, read(save(data)))
    assert cause in str(caught.value)
    assert_same(ratereg.fit(FORMULA, read(save(data), **read_options)), ratereg.fit(FORMULA, data))


def test_byte_order_mark_in_a_legacy_encoding(data):
    with pytest.raises(ValueError, match="utf-8-sig"):
        ratereg.fit(FORMULA, read("\ufeff" + csv(data), encoding="latin-1"))


def stata(data, labels):
    buffer = io.BytesIO()
    data.to_stata(buffer, write_index=False, value_labels=labels, version=118)
    return pd.read_stata(io.BytesIO(buffer.getvalue()))


def test_stata_value_labels(data):
    coded = data.assign(
        arm=data.arm.map({"drug": 1, "placebo": 2}), site=data.site.map({"north": 1, "south": 2})
    )
    labels = {"arm": {1: "Drug", 2: "Placebo", 3: "Unused"}, "site": {1: "north", 2: "south"}}
    res = ratereg.fit(FORMULA, stata(coded.astype({"arm": "int8", "site": "int8"}), labels))
    assert res.params.index.tolist() == ["arm[T.Drug]"]
    assert_same(res, ratereg.fit(FORMULA, data))


def test_stata_empty_string_is_missing(data):
    data.loc[7, "site"] = ""
    assert_same(ratereg.fit(FORMULA, stata(data, None)), ratereg.fit(FORMULA, data.drop(7)))


def test_stata_labels_on_some_values_only(data):
    coded = data.assign(x1=np.where(data.index < 3, 99, 20 + data.index % 5).astype("int8"))
    with pytest.raises(ValueError, match=r"'x1' is mostly numbers.*'refused'"):
        ratereg.fit(FORMULA, stata(coded, {"x1": {99: "refused"}}))


def test_stata_labelled_outcome(data):
    coded = data.assign(y=(data.y > 10).astype("int8"))
    labelled = stata(coded, {"y": {0: "no", 1: "yes"}})
    for formula in (FORMULA, FORMULA.replace("y", "I(y == 'yes')")):
        assert_allclose(ratereg.fit(formula, labelled).params, ratereg.fit(FORMULA, coded).params)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_parquet(data, backend, tmp_path):
    data.to_parquet(tmp_path / "trial.parquet")
    again = pd.read_parquet(tmp_path / "trial.parquet", dtype_backend=backend)
    assert_same(ratereg.fit(FORMULA, again), ratereg.fit(FORMULA, data))

"""polars, Arrow and Dask give the results of pandas, whatever the order of the rows."""

import datetime
import decimal
import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same, experiment
from numpy.testing import assert_allclose

import ratereg


def encoded(data):
    table = pa.table(data.to_dict("list"))
    return table.set_column(
        table.column_names.index("arm"), "arm", table["arm"].dictionary_encode()
    )


def categorical(data):
    return pl.DataFrame(data.to_dict("list")).cast({"arm": pl.Categorical})


UNDECLARED = {
    "polars": categorical,
    "polars as Arrow": lambda d: pa.table(categorical(d)),
    "Arrow": encoded,
    "Arrow in pandas": lambda d: encoded(d).to_pandas(types_mapper=pd.ArrowDtype),
    "dict": lambda d: {"y": d.y.to_numpy(), "arm": categorical(d)["arm"]},
    "Dask": lambda d: dd.from_pandas(d.reset_index(drop=True), 4).astype({"arm": "category"}),
}


@pytest.mark.parametrize("convert", UNDECLARED.values(), ids=UNDECLARED)
@pytest.mark.parametrize("step", [1, -1])
def test_categories_that_nobody_declared_are_sorted(base, convert, step):
    data = base.assign(arm=base.z.map({0: "b", 1: "a"}))[::step]
    assert ratereg.fit("y ~ arm", convert(data)).params.to_dict() == {
        "arm[T.b]": pytest.approx(-20 / 3)
    }


def through_parquet(data, folder):
    for k in range(3):
        data[4 * k : 4 * k + 4].to_parquet(folder / f"{k}.parquet")
    return dd.read_parquet(folder)


DECLARED = {
    "polars": lambda d, _: (
        categorical(d).cast({"arm": pl.String}).cast({"arm": pl.Enum(["b", "a"])})
    ),
    "Arrow from pandas": lambda d, _: pa.Table.from_pandas(d),
    "Dask": lambda d, _: dd.from_pandas(d, 4),
    "Parquet": through_parquet,
}


@pytest.mark.parametrize("convert", DECLARED.values(), ids=DECLARED)
@pytest.mark.parametrize("step", [1, -1])
def test_a_declared_order_is_kept(base, convert, step, tmp_path):
    data = base.assign(arm=pd.Categorical(base.z.map({0: "b", 1: "a"}), ["b", "a"]))[::step]
    assert_allclose(ratereg.fit("y ~ arm", convert(data, tmp_path)).params, 20 / 3)


@pytest.mark.parametrize("step", [1, -1])
def test_parquet_from_polars_is_sorted_on_dask(base, step, tmp_path):
    data = base.assign(arm=base.z.map({0: "b", 1: "a"}))[::step]
    categorical(data).write_parquet(tmp_path / "a.parquet")
    assert_allclose(ratereg.fit("y ~ arm", dd.read_parquet(tmp_path)).params, -20 / 3)


@pytest.mark.slow
def test_polars_needs_no_pyarrow():
    code = """
import sys
sys.modules["pyarrow"] = None
import polars as pl, ratereg
data = pl.DataFrame({"y": [1, 2, 4, 8, 3, 5, 9, 9], "arm": [*"bbaabbaa"], "s": [1] * 4 + [2] * 4})
for dtype in (pl.Enum(["b", "a"]), pl.Categorical):
    print(*ratereg.fit("y ~ arm", data.cast({"arm": dtype}), strata=data["s"]).params.index)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout.split() == ["arm[T.a]", "arm[T.b]"], run.stderr


DAYS = [datetime.datetime(2024, 1, 1, 20) + datetime.timedelta(k % 9) for k in range(49)]
COLUMNS = {
    "small": (pl.Series([k % 9 for k in range(49)], dtype=pl.Int8), "I(x ** 3)"),
    "long": (pl.Series([k % 9 for k in range(49)], dtype=pl.Int128), "x"),
    "single": (pl.Series([k % 9 / 10 for k in range(49)], dtype=pl.Float32), "I(x >= 0.7)"),
    "truth": (pl.Series([k % 3 > 0 for k in range(49)]), "I(~x)"),
    "text": (pl.Series(list("abcabca") * 7), "x"),
    "decimal": (pl.Series([decimal.Decimal(k % 9) / 4 for k in range(49)]), "np.sqrt(x)"),
    "date": (pl.Series(DAYS).dt.date(), "x.dt.day"),
    "zoned": (pl.Series(DAYS).dt.replace_time_zone("America/Lima"), "x.dt.day"),
    "duration": (pl.Series(DAYS) - DAYS[0], "x"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COLUMNS)
def test_each_dtype_with_a_null(name):
    column, term = COLUMNS[name]
    data = experiment()[["y", "z"]]
    table = pl.from_pandas(data).with_columns(x=column.extend_constant(None, 1))
    plain = column.cast(pl.Int64) if name == "long" else column
    expected = ratereg.fit(f"y ~ z + {term}", data[:49].assign(x=plain.to_pandas()))
    for frame in [table] if name == "long" else [table, table.to_arrow(), pa.table(table)]:
        res = ratereg.fit(f"y ~ z + {term}", frame)
        assert_same(res, expected)
        assert res.n_dropped == 1


def test_only_the_columns_in_use_are_converted(base, monkeypatch):
    monkeypatch.delattr(pl.DataFrame, "to_pandas")
    odd = pa.UnionArray.from_sparse(pa.array([0] * 12, pa.int8()), [pa.array(range(12))])
    for table in (
        pl.from_pandas(base).with_columns(unused=pl.Series(range(12), dtype=pl.Int128)),
        pa.Table.from_pandas(base).append_column("unused", odd),
    ):
        assert_same(ratereg.fit("y ~ z * x", table), ratereg.fit("y ~ z * x", base))
        with pytest.raises(ValueError, match="Did you mean 'unused'"):
            ratereg.fit("y ~ z * Unused", table)


def test_an_arrow_column_that_was_the_index(base):
    table = pa.Table.from_pandas(base.set_index("x"))
    res = ratereg.fit("y ~ z * x", table)
    assert_same(res, ratereg.fit("y ~ z * x", base))
    assert res.resid.index.tolist() == base.x.tolist()


@pytest.mark.skipif(pd.__version__ < "3", reason="older pandas cannot hold string views")
def test_string_views(base):
    arm = pa.array(np.where(base.z, "drug", "placebo").tolist(), pa.string_view())
    table = pa.table({"y": base.y, "arm": arm})
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_allclose(ratereg.fit("y ~ arm", data).params, 20 / 3)

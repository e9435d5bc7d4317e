"""Balance tables of several fits, and of covariates with missing values."""

import re

import numpy as np
import pytest
from helpers import experiment, quiet

import ratereg


def balance(fits, **options):
    return ratereg.table(fits, layout="balance", stars=False, **options)


def difference(data, column, weights=None):
    arms = (arm.dropna(subset=column) for _, arm in data.groupby("z"))
    control, treated = (np.average(a[column], weights=weights and a[weights]) for a in arms)
    return f"{treated - control:.3f}"


def test_a_weighted_and_an_unweighted_fit_each_get_a_panel(trial):
    fits = {"Plain": {}, "Weighted": {"weights": "w"}}
    table = balance({name: ratereg.fit("y ~ z + x", trial, **o) for name, o in fits.items()})
    expected = [difference(trial, "x"), difference(trial, "x", "w")]
    assert table.to_frame().loc["x"].iloc[:, 2].tolist() == expected == ["0.172", "0.192"]
    assert "In “Weighted”: Observations are weighted" in " ".join(str(table).split())


@pytest.mark.parametrize("second", ["x", "u"])
def test_two_samples_with_equal_arms_are_not_mixed(trial, second):
    fits = [ratereg.fit("y ~ z + x", trial[:100]), ratereg.fit(f"y ~ z + {second}", trial[100:])]
    shown = balance(fits).to_frame()
    assert shown.index.tolist() == ["(1) y", "x", "", "N", "(2) y", second, "", "N"]
    expected = [difference(trial[:100], "x"), difference(trial[100:], second)]
    assert shown.iloc[[1, 5], 2].tolist() == expected


def test_fits_of_one_sample_share_a_panel(trial):
    fits = [ratereg.fit(formula, trial) for formula in ("y ~ z + x", "y ~ z + u", "w ~ z * x")]
    assert balance(fits).to_frame().index.tolist() == ["x", "", "u", "", "N"]


@pytest.mark.parametrize("weights", [None, "w"])
def test_imputed_values_are_left_out(trial, weights):
    data = trial.assign(x=trial.x.where(trial.u < 1), g=trial.g.where(trial.w < 2.5))
    fit = ratereg.fit("y ~ z + x + g", data, missing="indicator", weights=weights)
    shown, data = balance(fit).to_frame(), data.assign(b=data.g.map({"a": 0, "b": 1}))
    for row, column in (("x", "x"), ("g: b", "b")):
        expected = [difference(data, column, weights), str(data[column].count())]
        assert shown.loc[row].tolist()[2:] == expected


@quiet
def test_a_page_never_ends_between_a_mean_and_its_standard_deviation():
    data = experiment(0, (150, 150), 70)
    formula = "y ~ z + " + " + ".join(data.columns[2:])
    # A panel's heading moves the variables down by one row.
    for fits in ([ratereg.fit(formula, data)], [ratereg.fit(formula, data[k:]) for k in (0, 1)]):
        pages = re.findall(r"(?s)\\midrule\n(.*?)\\bottomrule", balance(fits).to_latex())
        assert len(pages) > 1 and not any(page.lstrip().startswith("&") for page in pages)

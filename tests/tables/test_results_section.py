"""The tables and plots of many outcomes, subgroups, ratios and complier effects."""

import html
import re

import dask.dataframe as dd
import numpy as np
import pytest
from helpers import experiment, footnotes, quiet, warned
from numpy.testing import assert_allclose
from rendered import ARMS, Text, compiled, needs_latex, squeezed

import ratereg


@pytest.fixture
def data(made_up):
    return made_up.assign(event=(made_up.y > 3) * 1, g=np.where(made_up.x2 > 0.7, "u", "v"))


def words(table):
    return " ".join(str(table).split())


def cells(table):
    return table.to_frame().replace(r"[(*)]", "", regex=True)


@pytest.mark.slow
def test_outcomes_as_rows_and_subgroups_as_panels(data):
    fits = ratereg.fit_many("y + event ~ z + x1", data, by="g")
    table, frame = ratereg.table(fits, layout="outcomes", adjust="holm"), fits.to_frame("holm")
    shown = cells(table)
    assert shown.index.tolist() == ["g = u", "y", "event", "g = v", "y", "event"]
    assert shown.columns.tolist() == ["Control mean", "Effect", "SE", "p-value", "Adjusted p", "N"]
    row, control = frame.iloc[3], data.query("g == 'v' and z == 0").event
    assert table.to_frame().iloc[5, 0] == f"{control.sum()}/{len(control)} ({control.mean():.1%})"
    figures = row[["estimate", "std_error", "p_value", "p_adjusted"]]
    assert shown.iloc[5, 1:].tolist() == [*(f"{v:.3f}" for v in figures), str(row.nobs)]
    assert shown.iloc[4, 0] == f"{frame.control_mean[1]:.3f}" and shown.iloc[1, 3] == "<0.001"
    for part in (
        "Holm's method for 4 tests",
        "adjusted for x1",
        "adjusted p-values: * p < 0.1",
        "HC2",
    ):
        assert part in words(table)


@pytest.mark.slow
def test_stars_go_by_the_adjusted_p_value(data):
    fits = ratereg.fit_many("x1 + x2 + w ~ z_pair", data)
    frame = fits.to_frame("holm")
    k = frame["p_value"].idxmin()
    options = {"stars": [(frame.p_value[k] + frame.p_adjusted[k]) / 2]}
    for layout in ("outcomes", "regression"):
        plain, adjusted = (
            ratereg.table(fits, layout=layout, adjust=a, **options) for a in (None, "holm")
        )
        assert "*" in plain.to_frame().to_csv() and "*" not in adjusted.to_frame().to_csv()
        assert f"{frame.p_adjusted[k]:.3f}" in str(adjusted)
    shown = ratereg.table(fits, adjust="westfall-young", reps=99, seed=5)
    expected = fits.to_frame("westfall-young", reps=99, seed=5)["p_adjusted"]
    assert shown.to_frame().loc["Adjusted p"].tolist() == [f"{p:.3f}" for p in expected]
    assert "up to 99 assignments, with seed 5" in words(shown)


@pytest.mark.slow
@quiet
def test_assignment_and_take_up_side_by_side(data):
    names, options = ["y", "x1"], {"cluster": "cluster", "weights": "w", "strata": "block"}
    ivs = [
        ratereg.fit_iv(f"{y} ~ z_cluster", data, takeup="took_z_cluster", **options) for y in names
    ]
    both = {"Offer": [iv.itt for iv in ivs], "Use": ivs}
    table = ratereg.table(
        both, layout="outcomes", below="ci", adjust="holm", labels={"w": "weight"}
    )
    frame = table.to_frame()
    assert frame.index.tolist() == names and frame.columns[[0, -1]].tolist() == [
        "Control mean",
        "N",
    ]
    assert frame.loc["x1", "Use 95% CI"] == "[{:.3f}, {:.3f}]".format(*ivs[1].conf_int().iloc[0])
    assert frame.loc["x1", "Offer Effect"] == f"{ivs[1].itt.params.iloc[0]:.3f}"
    for part in (
        "stratified by block",
        "clustered by cluster,",
        "weighted by weight",
        "2 tests of each estimand",
    ):
        assert part in words(table) and part in words(
            ratereg.table(both, adjust="holm", labels={"w": "weight"})
        )
    assert (
        r"\multicolumn{4}{c}{Use}" in table.to_latex()
        and r"\cmidrule(lr){7-10}" in table.to_latex()
    )
    assert 'colspan="4"' in table.to_html() and table.to_text().count("Offer") == 1


def test_a_trials_table_of_events_and_ratios(data):
    res = ratereg.fit("event ~ z", data)
    ratio = res.relative()
    frame = ratereg.table([res, ratio], layout="outcomes", stars=None).to_frame()
    treated = data.event[data.z == 1]
    assert frame["Treated"].item() == f"{treated.sum()}/{len(treated)} ({treated.mean():.1%})"
    assert frame["Ratio"].item() == f"{ratio.params['z']:.3f}"
    assert frame["95% CI"].item() == "[{:.3f}, {:.3f}]".format(*ratio.conf_int().iloc[0])
    usual = ratereg.table(ratio, estimators=["unadjusted"], stars=None)
    assert usual.to_frame().iloc[:3, 0].tolist() == [
        f"{ratio.params['z']:.3f}",
        f"({ratio.bse['z']:.3f})",
        "Ratio",
    ]
    assert "on the log scale" in words(usual)


def test_fits_that_would_share_a_cell_get_rows_and_notes_of_their_own(data):
    fits = [ratereg.fit("y ~ z", data), ratereg.fit("y ~ z + x1", data[1:], cov_type="HC3")]
    table = ratereg.table(fits, layout="outcomes", stats="N")
    assert table.to_frame()["N"].to_dict() == {"y": "262", "y (2)": "261"}
    second = "Adjusted for x1 (OLS estimator); inference uses HC3 standard errors."
    assert footnotes(table)[second] == [("y (2)", "")]


@quiet
@pytest.mark.parametrize(
    ("z", "options"),
    [
        ("arm", {}),
        ("z", {"strata": "block", "weights": "w"}),
        ("z_pair", {"strata": "pair"}),
        ("z_cluster", {"cluster": "cluster", "cov_type": "CR1"}),
    ],
)
def test_balance_follows_the_design(data, z, options):
    res = ratereg.fit(f"y ~ {z} * (x1 + g)", data.assign(y=data.y.drop([0, 1])), **options)
    frame, rows = cells(ratereg.table(res, layout="balance", digits=9)), data[2:]
    assert frame.index.tolist() == ["x1", "g", "u", "v", "N"]
    arms = rows[z].nunique()
    assert frame.iloc[-1, :arms].astype(int).tolist() == rows.groupby(z).size().tolist()
    for line, name in {"x1": "x1", "u": "I(g == 'u')", "v": "I(g == 'v')"}.items():
        peer, shown = ratereg.fit(f"{name} ~ {z}", rows, **options), frame.loc[line].iloc[arms:]
        assert_allclose(shown.astype(float), np.ravel([peer.params, peer.bse], "F"), atol=1e-9)
    w = rows.w if "weights" in options else 1 + 0 * rows.w
    means, shares = (
        (v * w).groupby(rows[z]).sum() / w.groupby(rows[z]).sum() for v in (rows.x1, rows.g == "u")
    )
    counts = (rows.g == "u").groupby(rows[z]).sum()
    assert frame.loc["u"].tolist()[:arms] == [
        f"{n} {p:.1%}" for n, p in zip(counts, shares, strict=True)
    ]
    mean, sd = np.array([cell.split() for cell in frame.loc["x1"].iloc[:arms]], float).T
    assert_allclose(mean, means, atol=1e-9)
    if "weights" not in options:
        assert_allclose(sd, rows.groupby(z).x1.std(), atol=1e-9)


def test_balance_of_variables_with_their_own_rows_and_on_dask(data):
    fits = ratereg.fit_many("x1 + x2 ~ z", data.assign(x2=data.x2.drop(5)))
    frame = ratereg.table(fits, layout="balance").to_frame()
    assert frame["N"].tolist() == ["262", "261", ""]
    far = ratereg.table(ratereg.fit("y ~ z + x1", dd.from_pandas(data, 3)), layout="balance")
    assert far.to_frame().iloc[:1].equals(frame.iloc[:1, :4])
    panels = ratereg.table(ratereg.fit_many("y + w ~ z + x1", data, by="g"), layout="balance")
    assert panels.to_frame().index.tolist() == ["g = u", "x1", "N", "g = v", "x1", "N"]


def test_the_foot(data):
    fits = [ratereg.fit("event ~ z + x1 + g + C(block)", data), ratereg.fit("event ~ z", data)]
    frame = ratereg.table(fits, labels={"block": "School"}).to_frame()
    assert frame.loc[["Covariates", "School effects"]].to_numpy().tolist() == [
        ["2", "0"],
        ["Yes", "No"],
    ]
    assert frame.loc["Control mean"].tolist() == [f"{data.event[data.z == 0].mean():.3f}"] * 2
    rows = {"Sample": ["All", None], "Clean": True, "Share": [0.25, 3]}
    frame = ratereg.table(fits, stats=["events", "nobs", "control_mean"], rows=rows).to_frame()
    assert frame.index[2:].tolist() == [
        "Events, control",
        "Events, treated",
        "N",
        "Control mean",
        *rows,
    ]
    assert frame.iloc[-3:].to_numpy().tolist() == [["All", ""], ["Yes", "Yes"], ["0.250", "3"]]
    assert len(ratereg.table(fits, stats=[]).to_frame()) == 2


@pytest.mark.parametrize(
    ("effect", "error", "shown"),
    [
        (0.258, 0.00823, ["0.2580", "0.0082"]),
        (0.0002, 0.05, ["0.000", "0.050"]),
        (0.258, 0.000412, ["0.25800", "0.00041"]),
        (0.00914, 0.00449, ["0.0091", "0.0045"]),
    ],
)
def test_an_estimate_and_its_error_share_their_decimals(effect, error, shown):
    res = ratereg.fit("y ~ z", {"y": [0, 0, effect - error, effect + error], "z": [0, 0, 1, 1]})
    assert cells(ratereg.table(res)).iloc[:2, 0].tolist() == shown
    assert cells(ratereg.table(res, layout="outcomes")).iloc[0, 1:3].tolist() == shown


@pytest.mark.parametrize(("n", "commas"), [(12_000, True), (6_000, False)])
def test_a_table_has_one_style_of_thousands(n, commas):
    data = experiment(0, (n // 2, n // 2)).assign(
        y=lambda d: 1000 * d.y, c=lambda d: d.index // 2, z=lambda d: d.index // 2 % 2
    )
    res = ratereg.fit("y ~ z", data.assign(y=data.y + 5000 * data.z), cluster="c")
    for layout in ("regression", "outcomes", "estimates"):
        text = str(ratereg.table(res, layout=layout, below="se"))
        assert (
            bool(re.search(r"\d,\d{3}", text))
            == commas
            != bool(re.search(r"(?<![.\d])\d{4}", text))
        )


@pytest.fixture
def hostile(data):
    names = dict(zip(["y", "x1", "cluster", "block", "w", "g"], ARMS, strict=False))
    frame = data.assign(g=data.g.map({"u": ARMS[6], "v": ARMS[7]})).rename(columns=names)
    formula = f"Q({ARMS[0]!r}) ~ z_cluster + Q({ARMS[1]!r})"
    options = {"cluster": ARMS[2], "weights": ARMS[4], "by": ARMS[5]}
    return {ARMS[8]: ratereg.fit_many(formula, frame, **options)}


@quiet
@pytest.mark.parametrize("layout", ["regression", "outcomes", "balance"])
def test_text_stays_text(hostile, layout):
    table = ratereg.table(hostile, layout=layout, rows={ARMS[3]: ARMS[1]})
    page, marked = Text(table.to_html()), table.to_markdown()
    for text in (page.text, html.unescape(re.sub(r"\\(.)", r"\1", marked)), words(table)):
        assert all(label in text for label in ARMS[layout == "balance" :])
    assert "b" not in page.tags and "<" not in marked


@pytest.mark.slow
@quiet
@needs_latex
@pytest.mark.parametrize("layout", ["regression", "outcomes", "balance"])
def test_latex_compiles(hostile, layout, tmp_path):
    table = ratereg.table(hostile, layout=layout, rows={ARMS[3]: ARMS[1]})
    text = squeezed(compiled(table.to_latex(standalone=True), tmp_path, "-raw"))
    assert all(squeezed(label) in text for label in ARMS[layout == "balance" :])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stats": ["R2"]}, "'Control mean'"),
        (
            {"stats": "N", "layout": "tstats"},
            "applies only to layouts 'regression', 'outcomes' and 'balance'",
        ),
        ({"adjust": "holm", "layout": "tstats"}, "applies only"),
        ({"rows": {"a": [1, 2, 3]}}, "each of the 2 columns"),
        ({"rows": ["a"]}, "must be a dict"),
        ({"layout": "balance"}, "Use it on the intention-to-treat"),
        ({"differences": False}, "applies only to layout 'balance'"),
    ],
)
def test_refusals(data, options, message):
    iv = ratereg.fit_iv("y ~ z", data, takeup="took_z")
    with pytest.raises(ValueError, match=message):
        ratereg.table([iv.itt, iv], **options)


def test_a_forest_plot(data):
    fits = ratereg.fit_many("y + event ~ z + x1", data, by="g")
    ax, frame = ratereg.plot_estimates(fits, labels={"g": "Site"}), fits.to_frame()
    for panel, (outcome, rows) in zip(
        ax.figure.axes, frame.groupby("outcome", sort=False), strict=True
    ):
        assert [label.get_text() for label in panel.get_yticklabels()] == ["Site = u", "Site = v"]
        assert panel.get_xlabel().startswith(f"Effect on {outcome}")
        assert_allclose(panel.lines[0].get_xdata(), rows["estimate"])
        limits = np.array(panel.collections[0].get_segments())[..., 0]
        assert_allclose(limits, rows[["conf_low", "conf_high"]])

    ratios = {g: fits["event", g].relative() for g in "uv"}
    ax = ratereg.plot_estimates(ratios)
    assert ax.get_xscale() == "log" and list(ax.lines[-1].get_xdata()) == [1, 1]
    assert_allclose(ax.lines[0].get_xdata(), [ratio.params["z"] for ratio in ratios.values()])
    panels = ratereg.plot_estimates([fits, ratios["u"]]).figure.axes
    assert [panel.get_xscale() for panel in panels] == ["linear", "linear", "log"]


def test_balance_never_shows_the_outcome_of_a_fit_beside_covariates(data):
    fits = [ratereg.fit(f, data) for f in ("y ~ z", "y ~ z + x1")]
    with pytest.warns(ratereg.RateregWarning, match="omits the fit of 'y' without covariates"):
        table = ratereg.table(fits, layout="balance")
    assert table.to_frame().index.tolist() == ["x1", "N"]


def test_a_note_where_the_observed_means_mislead(data):
    for z, said in (("z", True), ("z_pair", False)):
        table = ratereg.table(ratereg.fit(f"y ~ {z}", data, strata="block"), layout="outcomes")
        assert ("not adjusted for strata" in words(table)) == said


def test_a_weak_first_stage_is_not_lost_in_a_table_or_a_plot(data):
    iv = warned(ratereg.fit_iv, "y ~ z", data, takeup="z_pair")[0]
    f = iv.first_stage.tvalues["z"] ** 2
    for layout in ("regression", "outcomes"):
        table = ratereg.table(iv, layout=layout, stats="First-stage F")
        assert "Fieller's 95% set is [-inf" in words(table) and f" {f:.1f} " in words(table)
    assert "first stage is weak" in warned(ratereg.plot_estimates, iv)[1][0]


@quiet
def test_a_subgroup_with_only_two_of_the_arms_lines_up_with_the_others():
    data = experiment(0, (40, 40, 40)).assign(g=lambda d: (d.z == 2) | (d.x1 > 3))
    fits = ratereg.fit_many("y ~ z", data, by="g")
    assert ratereg.table(fits, stats=[]).to_frame().index.tolist() == ["z = 1", "", "z = 2", ""]
    columns = ratereg.table(fits, layout="outcomes", stats=[]).to_frame().columns
    assert columns.tolist() == [f"z = {k} {stat}" for k in (1, 2) for stat in ("Effect", "SE")]


def test_a_tiny_outcome_is_not_shown_as_events(trial):
    table = ratereg.table(ratereg.fit("I(y * 1e-13) ~ z", trial), layout="outcomes")
    shown = float(table.to_frame()["Control mean"].iloc[0])
    assert_allclose(shown, trial.y[trial.z == 0].mean() * 1e-13, rtol=1e-3)


@pytest.mark.parametrize("option", [{"notes": False}, {"notes": True}, {"alpha": 0.1}])
def test_an_option_without_effect_is_reported(trial, option):
    with pytest.warns(ratereg.RateregWarning, match=f"{next(iter(option))}=.* has no effect"):
        ratereg.table(ratereg.fit("y ~ z", trial), **option)

"""Tables in every format, and our results in other packages' tables."""

import csv
import html.parser
import io
import re
import shutil
import subprocess

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import DATA, ESTIMATORS, experiment, warned
from statsmodels.iolib.summary2 import summary_col

import ratereg

LAYOUTS = ["regression", "estimates", "tstats"]
ARMS = [
    "R&D #1",
    "<b>x</b>",
    "a|b",
    "~^{}\\",
    "[first]",
    "*star",
    "=1+1",
    "Crème ñ ø ł",
    "$5 -- $6 'q' `",
]
CAPTION, NOTE = "95% CI of a_b & <i>c</i>", "[a] 95% CI; κ ≥ 0.5 \\ #2"


@pytest.fixture(scope="module")
def fits():
    data = experiment(0, (60, 50))
    return {
        "Full": ratereg.fit("y ~ z * (x1 + x2)", data),
        "Short": ratereg.fit("y ~ z + x1", data),
    }


@pytest.fixture(scope="module")
def hostile():
    data = experiment(1, [14] * (len(ARMS) + 1))
    data = pd.DataFrame(
        {
            "gain_%": -data.y,
            "arm_#": data.z.map(dict(enumerate(["control", *ARMS]))),
            "x_$": data.x1,
        }
    )
    return ratereg.fit('Q("gain_%") ~ Q("arm_#") + Q("x_$")', data)


def test_regression_layout(fits):
    frame = ratereg.table(fits, digits=2).to_frame()
    assert frame.columns.tolist() == ["(1) Full", "(2) Short"]
    for (_, column), res, foot in zip(
        frame.items(),
        fits.values(),
        [["2", "Yes", "Cross-fit", "dbHC3"], ["1", "No", "OLS", "HC2"]],
        strict=True,
    ):
        assert res.pvalues["z"] < 0.01
        assert column.tolist() == [
            f"{res.params['z']:.2f}***",
            f"({res.bse['z']:.2f})",
            "110",
            "60",
            "50",
            f"{experiment(0, (60, 50)).query('z == 0').y.mean():.2f}",
            *foot,
        ]


def test_options(fits):
    res = fits["Full"]
    low, high = res.conf_int(0.1).iloc[0]
    table = ratereg.table(
        res, below="ci", alpha=0.1, stars=None, labels={"z": "Drug", "y": "Score"}
    )
    assert table.to_frame().iloc[:2, 0].to_dict() == {
        "Drug": f"{res.params['z']:.3f}",
        "": f"[{low:.3f}, {high:.3f}]",
    }
    assert "90% confidence" in str(table) and "Score" in str(table) and "*" not in str(table)
    p = res.pvalues["z"]
    cells = ratereg.table(res, below="t", stars=[p / 2, 2 * p]).to_frame().iloc[:2, 0].tolist()
    assert cells == [f"{res.params['z']:.3f}*", f"({res.tvalues['z']:.3f})"]
    frame = ratereg.table(res, estimators=["ols", "LOOP"], cov_types=["hc0", "HC3"]).to_frame()
    assert (
        frame.iloc[1].tolist()
        == [f"({res.using(cov_type=c).bse['z']:.3f})" for c in ("HC0", "HC3")] * 2
    )
    assert frame.loc["Estimator"].tolist() == ["OLS", "OLS", "LOOP", "LOOP"]
    assert "'zz'" in warned(ratereg.table, res, labels={"zz": "typo"})[1][0]


def test_effects_with_one_label_share_a_row():
    data = experiment().assign(w=lambda d: d.z)
    frame = ratereg.table(
        [ratereg.fit("y ~ z", data), ratereg.fit("y ~ w", data)], labels={"z": "T", "w": "T"}
    ).to_frame()
    assert frame.index[:3].tolist() == ["T", "", "N"] and frame.iloc[0, 0] == frame.iloc[0, 1]


def test_foot_describes_the_design():
    data = pd.read_csv(DATA / "made_up.csv")
    fits = [
        ratereg.fit("y ~ z_pair", data, strata="pair"),
        ratereg.fit("y ~ z_cluster", data, strata="block", cluster="cluster"),
    ]
    frame = ratereg.table(fits).to_frame()
    assert frame.loc[["Pairs", "Strata", "Clusters", "Standard error"]].to_numpy().tolist() == [
        ["131", ""],
        ["", "4"],
        ["", "48"],
        ["Matched pairs", "CR2"],
    ]


def test_notes_say_which_columns_they_are_true_of():
    data = pd.read_csv(DATA / "made_up.csv")

    def notes(*fits, **options):
        return " ".join(str(ratereg.table(list(fits), **options)).split())

    plain, other = (
        ratereg.fit("y ~ z * x1", data, **options)
        for options in ({}, {"control": 1, "trim": 0.01, "use_correction": False})
    )
    text = notes(plain, other)
    assert "Control arm z = 0 z = 1" in text and "relative to" not in text
    assert "In column (2), the LD-HC2, LD-HC3 and dbHC3 variances divide by the squared" in text
    assert "squared arm size; covariates are winsorized at 1% in each tail." in text
    assert "In columns (2) and (3), the LD-HC2" in notes(plain, other, other)
    assert "normal distribution in column (1), and the t distribution in column (2)" in notes(
        plain, plain.using(dist="t")
    )
    clustered = ratereg.fit("y ~ arm_cluster + x1", data, cluster="cluster")
    assert (
        "Satterthwaite degrees of freedom for the CR2 standard error, and the t distribution for "
        "the CR1 standard error"
    ) in notes(clustered, cov_types=["CR2", "CR1"])
    for layout in LAYOUTS[1:]:
        text = notes(clustered, layout=layout)
        assert "No covariates (CR2)" in text
        assert (
            "The model has 1 covariate, entered additively. The design uses 48 clusters (cluster). "
            "Effects are relative to a."
        ) in text


def test_an_unadjusted_column_counts_no_covariates(fits):
    frame = ratereg.table(fits["Full"], estimators=["unadjusted", "ols"]).to_frame()
    assert frame.loc["Covariates"].tolist() == ["0", "2"]


def test_the_key_gives_more_stars_to_smaller_levels(fits):
    text = " ".join(str(ratereg.table(fits, stars=[0.01, 0.1, 0.05])).split())
    assert "* p < 0.1, ** p < 0.05, *** p < 0.01." in text


def test_the_papers_layouts_tell_the_arms_apart():
    res = ratereg.fit("y ~ z * (x1 + x2)", experiment(0, (30, 20, 12)))
    frame = ratereg.table(res, layout="estimates").to_frame()
    assert frame.loc["N, treated"].tolist() == ["20", "12"]
    frame = ratereg.table(res, layout="tstats", stars=[0.001]).to_frame()
    plain = res.using(estimator="unadjusted")
    assert (res.pvalues < 0.001).all() and (plain.pvalues > 0.001).all()
    assert frame.loc["Cross-fit", "dbHC3"].tolist() == [f"{t:.3f}*" for t in res.tvalues]
    assert frame.loc["Unadjusted", "No covariates"].tolist() == [f"{t:.3f}" for t in plain.tvalues]


def test_the_papers_layouts(fits):
    full, short = fits.values()
    frame = ratereg.table(fits, layout="estimates", digits=4).to_frame()
    assert frame["Full"].iloc[4:11].tolist() == [
        f"{full.using(estimator=e).params['z']:.4f}" for e in ESTIMATORS
    ]
    assert frame.loc["LOOP", "Short"] == frame.loc["dbHC3", "Short"] == "–"
    assert frame.loc["BC-HC2", "Short"] == f"{short.using(estimator='cma').bse['z']:.4f}"
    assert (
        frame.loc["No covariates", "Full"] == f"{full.using(estimator='unadjusted').bse['z']:.4f}"
    )

    frame = ratereg.table(
        fits,
        layout="tstats",
        estimators=["unadjusted", "cma"],
        cov_types=["HC3", "dbHC3"],
        stars=None,
    ).to_frame()
    t = [f"{res.using(estimator='cma', cov_type='HC3').tvalues['z']:.3f}" for res in (full, short)]
    assert frame.index.tolist() == ["Full", "Unadjusted", "CMA", "Short", "Unadjusted", "CMA"]
    assert frame["HC3"].tolist() == ["", "–", t[0], "", "–", t[1]]
    assert (
        frame["No covariates"].iloc[1] == f"{full.using(estimator='unadjusted').tvalues['z']:.3f}"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "wide"}, "'regression'"),
        ({"digits": -1}, "digits"),
        ({"stars": [5]}, "stars"),
        ({"label": "a b%"}, "safe key"),
        ({"below": "ci", "layout": "tstats"}, "applies only"),
        ({"estimators": "loop"}, "interacted"),
        ({"layout": "estimates", "cov_types": "CR2"}, "needs cluster="),
    ],
)
def test_refusals(fits, options, message):
    with pytest.raises(ValueError, match=message):
        ratereg.table(fits, **options)


@pytest.mark.parametrize("scale", [1e-12, -1e-5, -1e-3, 1e-2, 1e7, -1e20])
def test_tiny_and_huge_values_keep_their_digits(scale):
    data = experiment()
    res = ratereg.fit("y ~ z * x1", data.assign(y=data.y * scale))
    shown = [float(cell.strip("(*)")) for cell in ratereg.table(res).to_frame().iloc[:2, 0]]
    np.testing.assert_allclose(shown, [res.params["z"], res.bse["z"]], rtol=0.05)


@pytest.mark.parametrize("effect", [-1e-4, -1e-17])
def test_no_negative_zero(effect):
    res = ratereg.fit(
        "y ~ z", {"y": [1, 2, 4, 4 + effect, 2 + effect, 1 + effect], "z": [0, 0, 0, 1, 1, 1]}
    )
    text = str(res.summary()) + "".join(
        ratereg.table(res, layout=layout).to_text() for layout in LAYOUTS
    )
    assert not re.search(r"-0\.0+(?!\d)", text)


def test_each_format_is_written_as_utf8(hostile, tmp_path):
    table = ratereg.table(hostile)
    for name in ("latex", "html", "markdown", "text", "csv"):
        text = getattr(table, f"to_{name}")(tmp_path / name)
        assert (tmp_path / name).read_bytes() == text.encode() and text == getattr(
            table, f"to_{name}"
        )()
    assert hostile.to_latex(digits=2) == ratereg.table(hostile, digits=2).to_latex()
    assert "documentclass" not in table.to_latex()


class Text(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.text, self.tags = "", []
        self.feed(source)

    def handle_data(self, data):
        self.text += data

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_text_stays_text(hostile, layout):
    table = ratereg.table(hostile, layout=layout, caption=CAPTION, notes=NOTE)
    page, lines = Text(table.to_html()), table.to_markdown().splitlines()
    unescaped = html.unescape(re.sub(r"\\(.)", r"\1", "\n".join(lines)))
    for text in (page.text, unescaped, " ".join(table.to_text().split())):
        assert all(label in text for label in [*ARMS, CAPTION, NOTE])
    assert page.tags.count("b") == page.tags.count("i") == 1
    assert "<" not in "".join(lines)
    assert len({re.sub(r"\\.", "", line).count("|") for line in lines if line.startswith("|")}) == 1


def test_summary_text_stays_text(hostile):
    summary = hostile.summary(title=CAPTION, yname="=SUM(A1)")
    assert all(label in Text(summary.as_html()).text for label in [*ARMS, CAPTION, "x_$"])
    for source in (summary.as_csv(), ratereg.table(hostile).to_csv()):
        rows = list(csv.reader(io.StringIO(source)))
        assert len(set(map(len, rows))) == 1
        assert not any(cell.startswith("=") for row in rows for cell in row)
        assert any(cell.startswith("'=") for row in rows for cell in row)
        assert any(re.match(r"-\d", cell) for row in rows for cell in row)


def test_a_script_that_pdflatex_lacks_is_a_warning(fits):
    assert "XeLaTeX" in warned(ratereg.table(fits, labels={"z": "処置"}).to_latex)[1][0]


needs_latex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="needs pdflatex and pdftotext",
)


def compiled(source, folder, *options):
    (folder / "table.tex").write_text(source, encoding="utf-8")
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"],
        cwd=folder,
        capture_output=True,
        text=True,
        errors="replace",
    )
    assert run.returncode == 0 and not re.search("Overfull|too large", run.stdout), run.stdout[
        -2000:
    ]
    command = ["pdftotext", *(options or ["-layout"]), "table.pdf", "-"]
    return subprocess.run(
        command, cwd=folder, capture_output=True, encoding="utf-8", check=True
    ).stdout


def squeezed(text):
    return "".join(text.split())


@pytest.mark.slow
@needs_latex
@pytest.mark.parametrize("layout", LAYOUTS)
def test_latex_compiles_with_its_numbers_and_labels(hostile, layout, tmp_path):
    table = ratereg.table(
        hostile,
        layout=layout,
        caption=CAPTION,
        notes=NOTE,
        label="tab:a_b",
        estimators=None if layout == "regression" else "ols",
    )
    text = squeezed(compiled(table.to_latex(standalone=True), tmp_path))
    numbers = re.findall(r"-?\d+\.\d+", table.to_frame().to_csv())
    assert len(numbers) >= len(ARMS) and any(number.startswith("-") for number in numbers)
    for part in [*ARMS, CAPTION, NOTE, *(number.replace("-", "−") for number in numbers)]:
        assert squeezed(part) in text


@pytest.mark.slow
@needs_latex
def test_every_character_compiles_or_is_warned_of(fits, tmp_path):
    def table(text):
        return ratereg.table(fits, notes=text).to_latex(standalone=True)

    candidates = [chr(code) for code in [*range(0xA1, 0x250), *range(0x2010, 0x2040)]]
    accepted = [c for c in candidates if not warned(table, c)[1]]
    assert set("‗‛‟‣․‥‧") < set(accepted)
    assert "é" in compiled(table(" ".join(accepted)), tmp_path)


@needs_latex
def test_summary_compiles(hostile, nsw, tmp_path):
    res = ratereg.fit("re78 ~ treat * (age + educ)", nsw)
    text = compiled(res.summary(title=CAPTION).as_latex(standalone=True), tmp_path)
    assert all(part in text for part in [CAPTION, f"{res.params.iloc[0]:.4f}", "P>|z|", "lei-ding"])
    text = squeezed(compiled(hostile.summary().as_latex(standalone=True), tmp_path))
    assert all(squeezed(label) in text for label in [*ARMS, "gain_%", "x_$"])


@needs_latex
def test_a_fragment_needs_only_booktabs(fits, tmp_path):
    data = experiment()
    tiny = ratereg.fit("y ~ z", data.assign(y=data.y * -1e-9))
    ratereg.table({**fits, "[a]": tiny}, caption="A", below="ci").to_latex(tmp_path / "a.tex")
    ratereg.table(
        fits, labels={"z": r"$\hat\beta$"}, caption=r"\emph{Raw}", raw_latex=True
    ).to_latex(tmp_path / "b.tex")
    (tmp_path / "c.tex").write_text(fits["Full"].summary().as_latex() + fits["Full"].to_latex())
    source = r"\documentclass{article}\usepackage{booktabs}\textwidth=6.5in"
    source += r"\begin{document}\input{a}\input{b}\input{c}\end{document}"
    text = squeezed(compiled(source, tmp_path))
    assert "Table2:Raw" in text and "β" in text and "×10−9" in text


@pytest.mark.slow
@needs_latex
@pytest.mark.parametrize("caption", [None, "Tall"])
def test_a_tall_table_continues_on_the_next_page(caption, tmp_path):
    res = ratereg.fit("y ~ z * x1", experiment(0, [25] * 13), treatment="z")
    table = ratereg.table(res, layout="tstats", caption=caption)
    for source in (table.to_latex(standalone=True), res.summary().as_latex(standalone=True)):
        assert compiled(source, tmp_path).lower().count("cross-fit  ") >= 12


@needs_latex
def test_decimal_points_line_up(tmp_path):
    data = experiment(0, (30, 30, 30))
    res = ratereg.fit("y ~ z", data.assign(y=data.y - 1234 * (data.z == 1) - 7 * (data.z == 2)))
    boxes = compiled(
        ratereg.table(res, stars=None, stats="N").to_latex(standalone=True), tmp_path, "-bbox"
    )
    words = re.findall(r'xMax="([\d.]+)"[^>]*>[−(]?\d+\.\d{3}(\)?)<', boxes)
    # All have three decimals, so they end at one place, or a parenthesis later.
    for closing in ("", ")"):
        ends = [float(end) for end, mark in words if mark == closing]
        assert len(ends) == 2 and abs(ends[0] - ends[1]) < 0.05


def test_summary_col(nsw):
    res = ratereg.fit("re78 ~ treat * (age + educ)", nsw)
    frame = summary_col([res, smf.ols("re78 ~ treat", nsw).fit()], stars=True).tables[0]
    row = frame.index.get_loc("treat")
    assert frame.iloc[row : row + 2, 0].tolist() == [
        f"{res.params['treat']:.4f}**",
        f"({res.bse['treat']:.4f})",
    ]


def test_maketables_shows_our_intervals(base):
    res = ratereg.fit("y ~ z * x", base, estimator="ols")
    text = maketables.ETable([res], coef_fmt="b:.3f \n [ci95l:.3f, ci95u:.3f]").df.to_string()
    assert all(f"{limit:.3f}" in text for limit in res.conf_int().iloc[0])
    assert res.params.index.name is None

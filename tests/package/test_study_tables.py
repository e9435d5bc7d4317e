"""The tables and figures of seven real experiments: some of their cells, and their pages.

The expected values come from pandas, or from R's survival and estimatr packages where that is said.
"""

import functools
import warnings

import pytest
import study_tables
from helpers import general_notes, study
from rendered import article, compiled, needs_latex, squeezed

import ratereg

pytestmark = pytest.mark.slow

STUDIES = ["indomethacin", "opt", "colon", "pbc", "tennessee", "pennsylvania", "oregon"]
# The options of the class, the preamble, and the options of to_latex.
PAGES = {
    "one column": ("", r"\usepackage[margin=1in]{geometry}", {}),
    "one of two columns": ("twocolumn", "", {"width": 3.17}),
    "across two columns": ("twocolumn", "", {"environment": "table*"}),
}


@functools.cache
def paper(name):
    # Small subgroups, and the uneven shares of Oregon's lottery, rightly draw warnings.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ratereg.RateregWarning)
        warnings.filterwarnings("error", "Nothing matches")
        return getattr(study_tables, name)()


def row(name, table, label):
    """The cells of the first row with this label."""
    frame = paper(name).tables[table].to_frame()
    labels = [own[-1] if isinstance(own, tuple) else own for own in frame.index]
    return frame.iloc[labels.index(label)].tolist()


def mean_and_sd(values, decimals):
    return f"{values.mean():.{decimals}f} ({values.std():.{decimals}f})"


def test_indomethacin():
    data = study("indomethacin.csv")
    ages = [mean_and_sd(own, 1) for _, own in data.groupby("rx").age]
    assert row("indomethacin", "baseline", "Age in years, mean (SD)")[:2] == ages
    # The risks are 52/307 and 27/295.
    assert row("indomethacin", "main", "Pancreatitis") == [
        "52 (16.9)",
        "27 (9.2)",
        "−7.8 (−13.1 to −2.4)",
        "0.54 (0.35 to 0.84)",
        "0.004",
    ]
    assert row("indomethacin", "subgroups", "Male")[:2] == ["9/60 (15.0)", "7/66 (10.6)"]


def test_opt():
    data = study("opt.csv")
    answers = data["Use.Tob"].str.strip()[data.Group == "C"]
    smokers, known = answers.eq("Yes").sum(), answers.isin(["Yes", "No"]).sum()
    expected = f"{smokers}/{known} ({100 * smokers / known:.1f})"
    assert row("opt", "baseline", "Smoker, n/N (%)")[0] == expected
    weights = [mean_and_sd(own, 0) for _, own in data.groupby("Group").Birthweight]
    assert row("opt", "main", "Birth weight, g")[:2] == weights
    notes = general_notes(paper("opt").tables["main"])
    assert notes[1] == "Estimates are stratified by clinic and otherwise unadjusted."


def test_colon():
    nodes = study("colon.csv").query("rx == 'Obs'").nodes
    low, median, high = nodes.quantile([0.25, 0.5, 0.75])
    expected = f"{median:g} [{low:g} to {high:g}]"
    assert row("colon", "baseline", "Positive nodes, median [IQR]")[0] == expected
    # One minus survival's Kaplan-Meier estimates at day 1826.
    assert row("colon", "main", "Death by 5 years")[:3] == ["47.4%", "46.5%", "36.6%"]
    notes = general_notes(paper("colon").tables["main"])
    assert notes[0].startswith("Risks are Kaplan–Meier estimates at 5 years; CI denotes")


def test_pbc():
    placebo = study("pbc.csv").query("trt == 2")
    assert row("pbc", "baseline", "Age in years, mean (SD)")[0] == mean_and_sd(placebo.age, 1)
    deaths = placebo.status.eq(2)
    death = row("pbc", "main", "Death")
    assert death[0] == f"{deaths.sum()}/{len(deaths)} ({100 * deaths.mean():.1f})"
    # survival's coxph gives 1.0589.
    assert death[2] == "Hazard ratio" and death[3].startswith("1.06 (")


def test_tennessee():
    # School 14 has no regular class.
    regular = study("tennessee.csv").query("schoolidk != 14 and stark == 'regular'")
    assert row("tennessee", "baseline", "N")[0] == str(len(regular))
    reading = regular.dropna(subset=["readk", "experiencek", "gender"]).readk
    assert row("tennessee", "main", "Reading")[0] == f"{reading.mean():.2f}"
    notes = general_notes(paper("tennessee").tables["baseline"])
    assert "lacks an arm (school 14)" in notes[1] and "HC2 standard errors" in notes[2]
    ax = paper("tennessee").figure().axes[0]
    assert ax.get_xlabel() == "Effect on Reading vs Regular"
    assert [text.get_text() for text in ax.texts] == ["Estimate [95% CI]"]


def test_pennsylvania():
    data = study("pennsylvania.csv")
    shares = data.groupby("tg").black.mean()
    # The standard errors are near 0.01, on either side, and all rows still have three decimals.
    differences = [cell.rstrip("*") for cell in row("pennsylvania", "baseline", "Black")[7::2]]
    assert differences == [f"{share - shares[0]:.3f}" for share in shares[1:]]
    weeks = data.query("tg == 0").inuidur1.mean()
    assert row("pennsylvania", "main", "Weeks unemployed")[0] == f"{weeks:.2f}"


def test_oregon():
    # estimatr gives 0.6493 (0.2219) and 2.5146 (0.8540).
    visits = row("oregon", "main", "Office visits")
    assert visits[1:3] == ["0.65***", "(0.22)"] and visits[4:6] == ["2.51***", "(0.85)"]
    inference = general_notes(paper("oregon").tables["main"])[-1]
    assert "clustered by household, and the t distribution" in inference
    assert "weighted, but counts are not" in general_notes(paper("oregon").tables["baseline"])[0]


@needs_latex
@pytest.mark.parametrize("page", PAGES)
@pytest.mark.parametrize("name", STUDIES)
def test_every_row_is_on_the_page(name, page, tmp_path):
    class_options, preamble, options = PAGES[page]
    for table in paper(name).tables.values():
        source = article([table.to_latex(**options)], class_options, preamble)
        text = squeezed(compiled(source, tmp_path, "-raw")).replace("’", "'").replace("−", "-")
        (grid,) = table._content.grids
        for entries in (own.entries for own in grid.rows):
            for entry in entries:
                words = str(entry).replace("−", "-").replace("*", "").split()
                assert all(word in text for word in words), entry


@needs_latex
def test_a_split_table_keeps_its_arms_side_by_side(tmp_path):
    fragment = paper("colon").tables["baseline"].to_latex(width=3.17)
    lines = compiled(article([fragment], "twocolumn"), tmp_path).splitlines()
    assert any(line.count("(N =") == 3 for line in lines)


@pytest.mark.parametrize("name", STUDIES)
def test_the_notes_have_three_sentences_and_no_code(name):
    for table in paper(name).tables.values():
        assert len(general_notes(table)) <= 3
        assert not any(code in str(table) for code in ("I(", "C(", "np.", "_"))


@pytest.mark.filterwarnings("ignore:For the interaction with 'Site'")
@pytest.mark.parametrize("name", STUDIES)
def test_the_figure_holds_all_of_its_text(name):
    figure = paper(name).figure()
    figure.canvas.draw()
    drawn = figure.get_tightbbox()
    width, height = figure.get_size_inches()
    assert min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) > -0.01


@needs_latex
def test_a_measure_stays_beside_its_estimate(tmp_path):
    main = paper("opt").tables["main"]
    wide = compiled(main.to_latex(standalone=True), tmp_path)
    assert "Risk difference, points" in wide
    narrow = compiled(article([main.to_latex(width=3.17)], "twocolumn"), tmp_path)
    assert any("Measure" in line and "95% CI" in line for line in narrow.splitlines())


def test_a_short_axis_of_ratios_has_ticks_on_both_sides_of_one():
    (ax,) = paper("pbc").figure().axes
    low, high = ax.get_xlim()
    ticks = [tick for tick in ax.get_xticks() if low <= tick <= high]
    assert min(ticks) < 1 < max(ticks)
    assert ax.get_xlabel() == "Hazard ratio for Death"


def test_a_short_axis_of_differences_has_three_ticks():
    (ax,) = paper("colon").figure().axes
    low, high = ax.get_xlim()
    assert sum(low <= tick <= high for tick in ax.get_xticks()) >= 3

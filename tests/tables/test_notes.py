"""A note is true of every cell that it points at, and is written for the reader of a paper."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import experiment, footnotes, general_notes, quiet

import ratereg
from ratereg._report.plain_words import in_words


@quiet
@pytest.mark.parametrize(("style", "labels"), [("economics", ["g = b"]), ("medical", ["b", "b"])])
def test_a_weak_first_stage_is_marked_only_in_its_subgroup(trial, style, labels):
    data = trial.assign(took=trial.took.where(trial.g == "a", trial.x > 0) * 1, v=trial.y + trial.x)
    fits = ratereg.fit_many("y + v ~ z", data, takeup="took", by="g")
    table = ratereg.table(fits, layout="outcomes", style=style, stats=[])
    ((text, places),) = footnotes(table).items()
    assert "stage is weak" in text and places == [(label, "") for label in labels]


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("seed", range(12))
def test_the_notes_of_a_cell_give_that_cells_own_choices(trial, seed):
    """In random tables, read each cell's choices from the notes, as a reader would."""
    rng = np.random.default_rng(seed)
    choices = {
        "weights": ("w", "weighted by w"),
        "strata": ("g", "stratified by g"),
        "cov_type": ("HC3", "HC3"),
    }
    chosen = {
        (column, row): {option for option in choices if rng.random() < 0.5 + 0.4 * (seed % 3 - 1)}
        for column in "ABC"
        for row in ("y", "x", "u")
    }
    fits = {column: [] for column in "ABC"}
    for (column, row), options in chosen.items():
        fits[column].append(ratereg.fit(f"{row} ~ z", trial, **{o: choices[o][0] for o in options}))
    table = ratereg.table(fits, layout="outcomes", stats=[])
    assert len(general_notes(table)) <= 3
    for (column, row), options in chosen.items():
        heading = f"{column} Effect"
        points_here = {(row, ""), ("", heading), (row, heading)}
        own = " ".join(text for text, places in footnotes(table).items() if points_here & {*places})
        general = " ".join(general_notes(table))
        if "standard errors" in own:
            general = general.replace("HC3", "")
        read = {o for o, (_, words) in choices.items() if words.lower() in (own + general).lower()}
        assert read == options


@quiet
def test_five_survival_results_have_short_notes_without_code():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": np.arange(300) % 2, "time": rng.exponential(2000, 300)})
    data = data.assign(status=rng.choice(3, 300), bili=rng.lognormal(size=300))
    formulas = dict.fromkeys(["Death", "Either", "Risk", "RMST"], "time ~ z")
    fits = ratereg.fit_many(
        {**formulas, "Adjusted": "time ~ z + np.log(bili)"},
        data,
        event={
            **dict.fromkeys([*formulas, "Adjusted"], "I(status == 2)"),
            "Either": "I(status > 0)",
        },
        measure={"Death": "hazard", "Either": "hazard", "Adjusted": "hazard", "Risk": "risk"},
        horizon={"Risk": 1000, "RMST": 1000},
    )
    for options in ({"layout": "outcomes"}, {"style": "medical"}, {}):
        table = ratereg.table(fits, **options)
        assert len(general_notes(table)) <= 3 and len(footnotes(table)) <= 3
        assert not re.search(r"I\(|np\.|status|In “", str(table))
    marked = footnotes(ratereg.table(fits, style="medical"))
    assert marked["Risks are Kaplan–Meier estimates at time 1000."] == [("Risk", "")]
    assert any("log bili" in text for text in marked)


@quiet
def test_a_bare_column_name_is_mentioned_only_if_it_tells_fits_apart(trial):
    data = trial.assign(
        cens=trial.u < 1, other=trial.u < 0.5, pair=trial.index // 2, treatment=trial.z
    )

    def hazard(event):
        return ratereg.fit_survival("y ~ treatment", data, event=event, measure="hazard")

    one = ratereg.table(hazard("cens"), layout="outcomes")
    assert not re.search("cens|treatment", " ".join(general_notes(one)))
    labelled = ratereg.table(hazard("cens"), layout="outcomes", labels={"cens": "death"})
    assert general_notes(labelled)[0].startswith("The event is death; hazard ratios")
    two = ratereg.table([hazard("cens"), hazard("I(other == 1)")], layout="outcomes")
    assert footnotes(two) == {
        "The event is cens.": [("y", "")],
        "The event is other = 1.": [("y (2)", "")],
    }
    pairs = ratereg.table(ratereg.fit("y ~ z", data, strata="pair"), layout="outcomes")
    assert "within matched pairs and" in general_notes(pairs)[0]


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("np.log(bili)", "log Bilirubin"),
        ("I(status == 2)", "status = 2"),
        ("I(outcome == '1_yes')", "outcome = 1_yes"),
        ("I((a > 1) | (b <= 2))", "a > 1 or b ≤ 2"),
        ("I(((a > 1) | c) & ~d)", "(a > 1 or c) and not d"),
        ("I(a + b + bili)", "a + b + Bilirubin"),
        ("I(a - (b - c))", "a − (b − c)"),
        ("I(age ** 2)", "age squared"),
        ("np.log(a + 1)", "log (a + 1)"),
        ("bs(age, 4):C(site)", "a spline in age × site"),
        ("Q('a: b')", "a: b"),
        ("Weight (kg)", "Weight (kg)"),
        ("Preg.ended...37.wk", "Preg.ended...37.wk"),
        ("np.tanh(x)", "tanh(x)"),
    ],
)
def test_a_term_in_words(term, words):
    assert "".join(in_words(term, lambda name: {"bili": "Bilirubin"}.get(name, name))) == words


def test_an_effect_is_not_printed_as_a_bare_zero():
    noise = np.tile([-100.0, 100.0], 50)
    res = ratereg.fit("y ~ z", {"y": [*noise, *(noise + 0.3)], "z": np.repeat([0, 1], 100)})
    row = ratereg.table(res, layout="outcomes", digits="auto").to_frame().iloc[0]
    assert row[["Control mean", "Effect", "SE"]].tolist() == ["0.0", "0.3", "(14.2)"]


@quiet
def test_names_from_the_data_stay_text_beside_raw_latex(trial):
    arm = np.resize(["control", "cash_50%", "in_kind"], 200)
    data = trial.assign(arm=arm, my_race=trial.g)
    contrast = ratereg.fit("y ~ arm", data).contrast([[1, -1]])
    levels = ratereg.fit_many("C(my_race) ~ z", data)
    for results, layout, escaped in [
        (contrast, "regression", r"cash\_50\%"),
        (levels, "outcomes", r"my\_race"),
        (levels, "balance", r"my\_race"),
    ]:
        latex = ratereg.table(results, layout=layout, raw_latex=True, notes=r"$\tau$").to_latex()
        assert escaped in latex and r"$\tau$" in latex and not re.search(r"[a-z]_", latex)


def test_the_notes_name_the_covariates_if_the_foot_does_not_show_them():
    res = ratereg.fit("y ~ z + x1", experiment(sizes=(60, 60)))
    for stats, in_notes in [(None, False), (["Covariates"], False), (["N"], True)]:
        notes = " ".join(general_notes(ratereg.table(res, stats=stats)))
        assert ("adjusted for x1" in notes) == in_notes

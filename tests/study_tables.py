"""The tables and figures of seven real experiments, each from its file as pandas reads it."""

from dataclasses import dataclass, field
from typing import Any

from helpers import study

import ratereg


@dataclass
class Paper:
    """A study's tables by name, and the arguments of `plot_estimates` for its figure."""

    tables: dict[str, Any]
    subgroups: list[Any] = field(default_factory=list)
    figure_options: dict[str, Any] = field(default_factory=dict)

    def figure(self):
        return ratereg.plot_estimates(self.subgroups, **self.figure_options).figure


def indomethacin():
    data = study("indomethacin.csv")
    arms = {"0_placebo": "Placebo", "1_indomethacin": "Indomethacin"}
    levels = {"1_female": "Female", "2_male": "Male", "1_UM": "Michigan", "2_IU": "Indiana"}
    levels |= {"3_UK": "Kentucky", "4_Case": "Case Western"}
    variables = {
        "Age in years": "age ~ rx",
        "Sex": "C(gender) ~ rx",
        "Risk score": "risk ~ rx",
        "Sphincter of Oddi dysfunction": "I(sod == '1_yes') ~ rx",
        "Site": "C(site) ~ rx",
    }
    baseline = ratereg.table(
        ratereg.fit_many(variables, data),
        layout="balance",
        style="medical",
        median=["Risk score"],
        stats=["Overall", "Std. difference"],
        labels=arms | levels,
        caption="Characteristics of the patients at baseline",
    )
    outcome = {"Pancreatitis": "I(outcome == '1_yes') ~ rx"}
    risk = ratereg.fit_many(outcome, data)
    main = ratereg.table(
        [risk, risk.relative()], style="medical", labels=arms, caption="Pancreatitis after ERCP"
    )
    subgroups = [
        risk.relative(),
        ratereg.fit_many(outcome, data, by="gender").relative(),
        ratereg.fit_many(outcome, data, by="site").relative(),
    ]
    options = {"style": "medical", "labels": arms | levels | {"gender": "Sex", "site": "Site"}}
    by_subgroup = ratereg.table(subgroups, caption="Pancreatitis in subgroups", **options)
    return Paper({"baseline": baseline, "main": main, "subgroups": by_subgroup}, subgroups, options)


def opt():
    data = study("opt.csv")
    labels = {"C": "Control", "T": "Treatment", "Clinic": "clinic"}
    schooling = {"LT 8 yrs": "Under 8 y", "8-12 yrs": "8 to 12 y", "MT 12 yrs": "Over 12 y"}
    variables = {
        "Age in years": "Age ~ Group",
        "Black": "Black ~ Group",
        "Education": "C(Education, levels=['LT 8 yrs ', '8-12 yrs ', 'MT 12 yrs']) ~ Group",
        "Hypertension": "Hypertension ~ Group",
        "Diabetes": "Diabetes ~ Group",
        "Body-mass index": "BMI ~ Group",
        "Smoker": "Use.Tob ~ Group",
    }
    baseline = ratereg.table(
        ratereg.fit_many(variables, data, strata="Clinic"),
        layout="balance",
        style="medical",
        median=["Body-mass index"],
        stats=["p-value"],
        labels=labels | schooling,
        caption="Characteristics of the women at baseline",
    )
    outcomes = {
        "Delivery before 37 weeks": "Preg.ended...37.wk ~ Group",
        "Birth weight, g": "Birthweight ~ Group",
        "Pre-eclampsia": "Pre.eclamp ~ Group",
    }
    main = ratereg.table(
        ratereg.fit_many(outcomes, data, strata="Clinic"),
        style="medical",
        labels=labels,
        caption="Birth outcomes",
    )
    weight = {"Birth weight, g": "Birthweight ~ Group"}
    subgroups = [
        ratereg.fit_many(weight, data, strata="Clinic"),
        ratereg.fit_many(weight, data, by="Clinic"),
    ]
    options = {"style": "medical", "labels": {"C": "Control", "T": "Treatment"}}
    return Paper({"baseline": baseline, "main": main}, subgroups, options)


def colon():
    data = study("colon.csv")
    arms = {"Obs": "Observation", "Lev": "Levamisole", "Lev+5FU": "Levamisole + 5-FU"}
    grades = {1: "Well differentiated", 2: "Moderately differentiated", 3: "Poorly differentiated"}
    variables = {
        "Age in years": "age ~ rx",
        "Male": "sex ~ rx",
        "Obstruction": "obstruct ~ rx",
        "Positive nodes": "nodes ~ rx",
        "Tumor grade": "C(differ) ~ rx",
    }
    baseline = ratereg.table(
        ratereg.fit_many(variables, data, control="Obs"),
        layout="balance",
        style="medical",
        median=["Positive nodes"],
        stats=["p-value"],
        labels=arms | grades,
        caption="Characteristics of the patients at baseline",
    )
    death = {"Death by 5 years": "time ~ rx"}
    risk = {"event": "status", "measure": "risk", "horizon": 1826, "control": "Obs"}
    overall = ratereg.fit_many(death, data, **risk)
    labels = arms | {"time 1826": "5 years"}
    main = ratereg.table(overall, style="medical", labels=labels, caption="Death from any cause")
    subgroups = [
        overall,
        ratereg.fit_many(death, data, by="sex", **risk),
        ratereg.fit_many(death, data, by="node4", **risk),
    ]
    groups = {"sex": "Sex", "sex = 0": "Female", "sex = 1": "Male", "node4": "Positive nodes"}
    groups |= {"node4 = 0": "Up to 4", "node4 = 1": "More than 4"}
    options = {"style": "medical", "labels": labels | groups}
    by_subgroup = ratereg.table(subgroups, caption="Death in subgroups", **options)
    return Paper({"baseline": baseline, "main": main, "subgroups": by_subgroup}, subgroups, options)


def pbc():
    # The last 106 patients were not randomized, and have no arm.
    data = study("pbc.csv").dropna(subset="trt")
    arms = {"trt = 1": "D-penicillamine", "trt = 2": "Placebo"}
    variables = {
        "Age in years": "age ~ trt",
        "Female": "I(sex == 'f') ~ trt",
        "Ascites": "ascites ~ trt",
        "Bilirubin, mg/dl": "bili ~ trt",
        "Albumin, g/dl": "albumin ~ trt",
        "Cholesterol, mg/dl": "chol ~ trt",
        "Histologic stage": "C(stage) ~ trt",
    }
    baseline = ratereg.table(
        ratereg.fit_many(variables, data, control=2),
        layout="balance",
        style="medical",
        median=["Bilirubin, mg/dl", "Cholesterol, mg/dl"],
        labels=arms,
        caption="Characteristics of the patients at baseline",
    )
    death = {"event": "I(status == 2)", "control": 2}
    hazard = {**death, "measure": "hazard"}
    adjusted = "time ~ trt + age + np.log(bili)"
    results = {
        "Death": ratereg.fit_survival("time ~ trt", data, **hazard),
        "Death, adjusted": ratereg.fit_survival(adjusted, data, **hazard),
        "Death or transplant": ratereg.fit_survival(
            "time ~ trt", data, event="I(status > 0)", measure="hazard", control=2
        ),
        "Death by 10 years": ratereg.fit_survival(
            "time ~ trt", data, measure="risk", horizon=3650, **death
        ),
        "Mean survival to 10 years, days": ratereg.fit_survival(
            "time ~ trt", data, horizon=3650, **death
        ),
    }
    main = ratereg.table(
        results,
        style="medical",
        labels=arms | {"bili": "bilirubin", "time 3650": "10 years"},
        caption="Survival",
    )
    outcome = {"Death": "time ~ trt"}
    subgroups = [
        ratereg.fit_many(outcome, data, **hazard),
        ratereg.fit_many(outcome, data, by="sex", **hazard),
        ratereg.fit_many(outcome, data, by="hepato", **hazard),
    ]
    groups = {"sex": "Sex", "f": "Female", "m": "Male", "hepato": "Hepatomegaly"}
    groups |= {"hepato = 0": "No", "hepato = 1": "Yes"}
    options = {"style": "medical", "labels": arms | groups}
    return Paper({"baseline": baseline, "main": main}, subgroups, options)


def tennessee():
    data = study("tennessee.csv")
    design = {"strata": "schoolidk", "incomplete_strata": "drop", "control": "regular"}
    arms = {"regular": "Regular", "regular+aide": "Regular with aide", "small": "Small"}
    labels = arms | {"schoolidk": "school"}
    variables = {
        "Girl": "I(gender == 'female') ~ stark",
        "Black": "I(ethnicity == 'afam') ~ stark",
        "Free lunch": "I(lunchk == 'free') ~ stark",
        "Teacher's experience, years": "experiencek ~ stark",
    }
    baseline = ratereg.table(
        ratereg.fit_many(variables, data, **design),
        layout="balance",
        digits="auto",
        labels=labels,
        caption="Pupils and teachers in kindergarten, by type of class",
    )
    scores = {
        "Reading": "readk ~ stark + experiencek + gender",
        "Mathematics": "mathk ~ stark + experiencek + gender",
    }
    main = ratereg.table(
        ratereg.fit_many(scores, data, slopes="pooled", **design),
        layout="outcomes",
        digits="auto",
        adjust="holm",
        labels=labels | {"experiencek": "teacher's experience"},
        caption="Effects of the type of class on test scores",
    )
    unadjusted = {"Reading": "readk ~ stark", "Mathematics": "mathk ~ stark"}
    subgroups = [ratereg.fit_many(unadjusted, data, by="gender", **design)]
    options = {"labels": arms | {"gender = female": "Girls", "gender = male": "Boys"}}
    return Paper({"baseline": baseline, "main": main}, subgroups, options)


def pennsylvania():
    data = study("pennsylvania.csv")
    arms = {"tg = 0": "Control", "tg = 1": "Bonus 1", "tg = 2": "Bonus 2", "tg = 3": "Bonus 3"}
    arms |= {"tg = 4": "Bonus 4", "tg = 5": "Bonus 5", "tg = 6": "Bonus 6"}
    variables = {
        "Female": "female ~ tg",
        "Black": "black ~ tg",
        "Under 35": "agelt35 ~ tg",
        "Over 54": "agegt54 ~ tg",
        "Dependents": "C(dep) ~ tg",
    }
    baseline = ratereg.table(
        ratereg.fit_many(variables, data),
        layout="balance",
        digits="auto",
        labels=arms,
        caption="Characteristics of the claimants",
    )
    outcomes = {
        "Weeks unemployed": "inuidur1 ~ tg + female + black + C(dep)",
        "Log weeks unemployed": "np.log(inuidur1) ~ tg + female + black + C(dep)",
    }
    main = ratereg.table(
        ratereg.fit_many(outcomes, data),
        layout="outcomes",
        digits="auto",
        labels=arms | {"female": "sex", "black": "race", "dep": "dependents"},
        caption="Effects of the bonus offers on unemployment",
    )
    log_weeks = {"Log weeks unemployed": "np.log(inuidur1) ~ tg"}
    subgroups = [ratereg.fit_many(log_weeks, data), ratereg.fit_many(log_weeks, data, by="female")]
    options = {"labels": arms | {"female = 0": "Men", "female = 1": "Women"}}
    return Paper({"baseline": baseline, "main": main}, subgroups, options)


def oregon():
    data = study("oregon.dta", convert_categoricals=False)
    design = {"cluster": "household_id", "weights": "weight_total_inp", "cov_type": "CR1"}
    labels = {"household_id": "household", "weight_total_inp": "the survey weights"}
    labels |= {"numhh_list": "household size"}
    variables = {
        "Age in years": "age_inp ~ treatment",
        "Female": "I(gender_inp == 1) ~ treatment",
        "Black": "race_black_inp ~ treatment",
        "Hispanic": "hispanic_inp ~ treatment",
        "Depression before the lottery": "dep_dx_pre_lottery ~ treatment",
    }
    baseline = ratereg.table(
        ratereg.fit_many(variables, data, strata="numhh_list", **design),
        layout="balance",
        digits="auto",
        labels=labels | {"Control": "Lost lottery", "Treated": "Won lottery"},
        caption="Characteristics of the respondents",
    )
    outcomes = {
        "Office visits": "doc_num_mod_inp ~ treatment + C(numhh_list)",
        "Prescriptions": "rx_num_mod_inp ~ treatment + C(numhh_list)",
        "Depression diagnosed": "dep_dx_post_lottery ~ treatment + C(numhh_list)",
    }
    effects = {
        "Winning the lottery": ratereg.fit_many(outcomes, data, **design),
        "Medicaid": ratereg.fit_many(outcomes, data, takeup="ohp_all_ever_survey", **design),
    }
    main = ratereg.table(
        effects,
        layout="outcomes",
        digits="auto",
        labels=labels | {"ohp_all_ever_survey": "Medicaid coverage"},
        caption="Effects of the lottery and of Medicaid coverage",
    )
    subgroups = [ratereg.fit_many(outcomes, data, by="hbp_dx_pre_lottery", **design)]
    groups = {"hbp_dx_pre_lottery = 0": "No hypertension", "hbp_dx_pre_lottery = 1": "Hypertension"}
    return Paper({"baseline": baseline, "main": main}, subgroups, {"labels": groups})

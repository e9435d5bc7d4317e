"""Warnings carry their kind, and the table of checks matches the kinds that are asked for."""

import pickle
import warnings

import numpy as np
import pytest
from helpers import experiment

import ratereg
from ratereg._diagnostics.checks import CHECKS
from ratereg._methods.designs import Clusters
from ratereg._methods.estimators import ESTIMATORS


def test_a_warning_keeps_its_kind_when_it_names_its_fit():
    data = experiment(0, (200, 200)).assign(twice=lambda d: 2 * d.x1, rare=np.arange(400) < 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ratereg.fit_many(["y ~ z + x1 + twice", "rare ~ z"], data)
    assert [(w.message._kind, str(w.message)[:8]) for w in caught] == [
        ("dropped covariate", "For 'y':"),
        ("few events", "For 'rar"),
    ]


def test_a_pickled_warning_keeps_its_class_kind_and_text():
    with pytest.warns(ratereg.RateregWarning) as caught:
        ratereg.fit("y ~ z + x1 + I(2 * x1)", experiment())
    warning = caught[0].message
    copy = pickle.loads(pickle.dumps(warning))
    assert type(copy) is ratereg.RateregWarning
    assert copy._kind == "dropped covariate"
    assert copy.args == warning.args


def test_designs_and_regressions_ask_only_for_checks_that_exist():
    regressions = [row.regression for row in ESTIMATORS.values()]
    regressions += [row.pooled[0] for row in ESTIMATORS.values() if row.pooled]
    kinds = {kind for owner in [*regressions, Clusters] for kind in owner.checks}
    assert kinds and kinds | set(Clusters.assignment_checks) <= set(CHECKS)

"""Reports show the record that they are given, and a record holds only data."""

import dataclasses
import gc
import types

import numpy as np
import pytest
from helpers import experiment, quiet

import ratereg
from ratereg._base.messages import TableNote
from ratereg._fitting.measure import RATIO, Measure
from ratereg._fitting.sample import Sample
from ratereg._inputs.model_data import ModelData
from ratereg._report import summary
from ratereg._report.labels import Labeller, Title
from ratereg._tables.digits import Digits
from ratereg._tables.formats import Formats
from ratereg._tables.options import TableOptions
from ratereg._tables.record import Record
from ratereg._tables.regression import regression
from ratereg._tables.styles import Style


@pytest.fixture
def record():
    data = experiment(0, (30, 20, 12))
    fitted = ratereg.fit("y ~ z", data.assign(z=data.z.map(dict(enumerate("abc")))))._estimates
    one = np.ones(1)
    return dataclasses.replace(
        fitted, terms=("gap",), treated=(2,), estimate=1.5 * one, cov=np.eye(1) / 4, df=9 * one
    )


def column(record):
    labeller = Labeller(None)
    digits = Digits(3, [], labeller)
    options = TableOptions(Formats(Style(), digits, 0.05, "se", [0.05]), labeller)
    document = regression([(Title(), Record.of(record))], options).document(with_notes=True)
    notes = [*document.notes, *(footnote.text for footnote in document.footnotes)]
    rows = [tuple(map(str, row.entries)) for row in document.grids[0].rows]
    return rows, " ".join(map(str, notes))


def test_a_record_of_one_arm_with_numbers_of_its_own(record):
    assert column(record)[0][:5] == [
        ("gap", "1.500*"),
        ("", "(0.500)"),
        ("N", "62"),
        ("N, a", "30"),
        ("N, b", "20"),
    ]
    text = summary.summarize(
        record,
        notes=[],
        others=[],
        available=None,
        components={},
        lines={},
        yname=None,
        title=None,
        alpha=0.05,
    )
    lines = [line.split() for line in str(text).splitlines()]
    # The t distribution's table: 2.262 standard errors at 9 df.
    assert ["gap", "1.5000", "0.500", "3.000", "9.0", "0.015", "0.369", "2.631"] in lines


def test_a_table_shows_a_measure_that_it_has_never_heard_of(record):
    hazard_ratio = dataclasses.replace(record, measure=Measure("Hazard ratio", "", "", RATIO))
    rows, notes = column(
        hazard_ratio.annotated(
            statistics={"Horizon": 730},
            table_notes=(TableNote(("ties are broken by Breslow's method",)),),
            interval_warning="Few patients are at risk",
        )
    )
    assert {
        ("gap", f"{np.exp(1.5):.3f}*"),
        ("Measure", "Hazard ratio"),
        ("Horizon", "730"),
    } <= set(rows)
    assert all(
        part in notes for part in ("Breslow's method.", "Few patients are at risk.", "log scale")
    )


@quiet
@pytest.mark.parametrize("options", [{}, {"cluster": "school", "estimator": "loop"}])
def test_no_record_can_reach_the_rows_or_refit(options):
    data = experiment(0, (400, 400)).assign(school=lambda d: 2 * (d.index // 40) + d.z)
    data = data.assign(took=data.z * (data.x1 > 2))
    res = ratereg.fit("y ~ z * x2", data, **options)
    for results in (
        res,
        res.relative(),
        ratereg.fit_iv("y ~ z * x2", data, takeup="took", **options),
    ):
        seen = set()
        waiting = [results._estimates]
        while waiting:
            item = waiting.pop()
            if id(item) in seen or isinstance(item, type):
                continue
            seen.add(id(item))
            assert not isinstance(item, Sample | ModelData | types.FunctionType | types.MethodType)
            assert not (isinstance(item, np.ndarray) and item.size > 30)
            waiting += gc.get_referents(item)
        assert len(seen) > 50

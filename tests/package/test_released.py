"""A program written against a release keeps its signatures, its numbers and its labels.

The expected values are what the released code gave; data/released.py says how they are stored.
Anything may be added, such as a keyword or a row of a table, but nothing stored may change.
"""

import json

import pytest
from helpers import DATA
from released_calls import CALLS, observe

STORED = json.loads((DATA / "released.json").read_text(encoding="utf-8"))


def flat(rows):
    return {(key, column): value for key, row in rows.items() for column, value in row.items()}


def agrees(was, now):
    if isinstance(was, str) or isinstance(now, str):
        return was == now
    # The tolerance allows for the rounding of other processors and versions of BLAS.
    return now == pytest.approx(was, rel=1e-7, abs=1e-9, nan_ok=True)


@pytest.mark.parametrize("name", STORED)
def test_a_released_call_gives_what_it_gave(name):
    found = flat(observe(name))
    pairs = {key: (was, found.get(key, "absent")) for key, was in flat(STORED[name]).items()}
    assert {key: pair for key, pair in pairs.items() if not agrees(*pair)} == {}


def test_every_call_has_stored_values():
    assert STORED.keys() == CALLS.keys()
    assert all(STORED.values())

import itertools
import json
import os
import re
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ratereg

DATA = Path(__file__).parent / "data"
EXPECTED = json.loads((DATA / "expected.json").read_text())["cases"]
ESTIMATORS = ["unadjusted", "ols", "lei-ding", "cross-fit", "cma", "cmo", "loop"]
COV_TYPES = [f"{family}HC{k}" for family in ("", "LD-") for k in range(4)]
COV_TYPES += ["BC-HC2", "BC-HC3", "dbHC3"]

# For tests whose small or degenerate designs rightly draw warnings that are tested elsewhere.
quiet = pytest.mark.filterwarnings("ignore::ratereg.RateregWarning")


def experiment(seed=0, sizes=(30, 20), p=3):
    """Skewed covariates, and effects that are uneven and not linear in them."""
    rng = np.random.default_rng(seed)
    z = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x = rng.gamma(3, size=(len(z), p))
    y = x.sum(1) + z * (1 + x[:, 0] ** 2 / 4) + rng.normal(size=len(z)) * (1 + z)
    return pd.DataFrame({"y": y, "z": z, **{f"x{k + 1}": x[:, k] for k in range(p)}})


def assignments(sizes):
    """Every way to fill arms of these sizes."""
    n = sum(sizes)
    if len(sizes) == 1:
        yield np.zeros(n, int)
        return
    for last in itertools.combinations(range(n), sizes[-1]):
        others = np.setdiff1d(np.arange(n), last)
        for rest in assignments(sizes[:-1]):
            z = np.full(n, len(sizes) - 1)
            z[others] = rest
            yield z


def study(name, **options):
    """A data set that is no part of the project; the page on development says where to get it."""
    path = Path(os.environ.get("RATEREG_DATA", "")) / name
    if "RATEREG_DATA" not in os.environ or not path.exists():
        pytest.skip(f"RATEREG_DATA does not name a folder with {name}")
    return pd.read_stata(path, **options) if path.suffix == ".dta" else pd.read_csv(path)


def blocks(*sizes, p=3):
    """Strata with these arms, in shuffled rows."""
    parts = [experiment(k, size, p).assign(s=f"s{k}") for k, size in enumerate(sizes)]
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)


def warned(call, *args, **kwargs):
    """The call's result, and its RateregWarnings but the one that any small experiment draws."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*args, **kwargs)
    messages = (w.message for w in caught if w.category is ratereg.RateregWarning)
    return result, [str(message) for message in messages if message._kind != "few observations"]


def remedies(text):
    """The code in a message: each run of indented lines."""
    return [re.sub("(?m)^    ", "", code) for code in re.findall(r"(?m)(?:^    .*\n?)+", text)]


def pasted(code, data):
    """The data, or the fit, that the code makes."""
    scope = {"data": data, "pd": pd, "np": np, "dd": dd, "fit": ratereg.fit}
    if code.startswith("fit("):
        return eval(code, scope)
    exec(code, scope)
    return scope["data"]


def assert_same(a, b, rtol=1e-9, ridge=True):
    """Two fits agree under every method; under ridge too, unless it is off or one is on Dask."""
    numbers = ["estimate", "std_error", "df", "conf_low"]
    # On Dask, ridge is not listed and the estimators of totals are not available.
    on_dask = a._estimates.fit.on_dask or b._estimates.fit.on_dask
    weighted = a._estimates.fit.info.weights_name
    skipped = ["ridge"] * (on_dask or not ridge) + ESTIMATORS[2:] * bool(on_dask and weighted)
    a, b = a.compare(), b.compare()
    a, b = (t[~t.estimator.isin(skipped)].reset_index(drop=True) for t in (a, b))
    assert a[["estimator", "cov_type"]].equals(b[["estimator", "cov_type"]])
    np.testing.assert_allclose(a[numbers], b[numbers], rtol=rtol, atol=rtol * b["std_error"].min())


def footnotes(table):
    """Each footnote's text, with the row label and the column heading of each of its letters."""
    document = table._content
    (grid,) = document.grids
    headings = grid.flat_header(str)
    places = {}
    for label, entries in [
        *(("", row) for row in grid.header),
        *((str(row.entries[0]), row.entries) for row in grid.rows),
    ]:
        for k, entry in enumerate(entries):
            for letter in getattr(entry, "letters", ()):
                places.setdefault(letter, []).append((label, headings[k] if k else ""))
    return {str(text): places[letter] for letter, text in document.footnotes}


def general_notes(table):
    return [str(note).replace("\xa0", " ") for note in table._content.notes]


def numbers(res):
    """The estimates, standard errors and degrees of freedom, with a row for each effect."""
    return np.column_stack([res.params, res.bse, res.df])

import os
import sys

import numpy as np
import pandas as pd
import pytest
from causaldata import nsw_mixtape
from helpers import DATA, study
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def nsw():
    return nsw_mixtape.load_pandas().data


@pytest.fixture(scope="session")
def star():
    return study("star.csv")


@pytest.fixture
def made_up():
    return pd.read_csv(DATA / "made_up.csv")


@pytest.fixture
def base():
    return pd.DataFrame(
        {
            "z": [0] * 6 + [1] * 6,
            "x": [1, 2, 3, 4, 5, 6, 2, 3, 5, 6, 8, 9],
            "y": [2, 1, 4, 3, 7, 5, 5, 8, 7, 12, 13, 17],
        }
    )


@pytest.fixture
def trial():
    """200 units, one-sided noncompliance that depends on the outcome, and an effect of 2."""
    rng, n = np.random.default_rng(0), 200
    data = pd.DataFrame({"z": np.arange(n) % 2, "x": rng.normal(size=n), "u": rng.normal(size=n)})
    data = data.assign(w=rng.uniform(0.5, 3, n), g=np.repeat(["a", "b"], n // 2))
    data["took"] = ((data.z == 1) & (data.u > 0)) * 1
    return data.assign(y=10 + 2 * data.took + data.x + 2 * data.u)

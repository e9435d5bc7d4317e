"""The time and memory of the other estimands, over those of a plain fit on the same rows.

Run: python docs/benchmarks/estimands.py
"""

import tracemalloc
import warnings
from functools import partial

import numpy as np
from common import describe_machine, in_turns
from fit import make_data
from tabulate import tabulate

import ratereg


def calls(n, p):
    data, formula = make_data(n, max(p, 1))
    right, rng = formula.partition("~")[2] if p else "z", np.random.default_rng(1)
    event, censoring = rng.exponential(300 * np.exp(data["y"] / 10)), rng.uniform(0, 900, n)
    data = data.assign(time=np.minimum(event, censoring), event=event <= censoring)
    data = data.assign(days=np.ceil(data["time"]), views=rng.poisson(5, n))
    data["seen"] = data["y"].where(rng.random(n) < 0.8 + 0.05 * data["z"])
    data["competes"] = ~data["event"] & (rng.random(n) < 0.5)
    data["arm"] = rng.integers(3, size=n)
    survival = partial(ratereg.fit_survival, data=data, event="event")
    risk = partial(survival, f"time ~ {right}", horizon=600, measure="risk")
    hazard = partial(survival, measure="hazard")
    listed = {
        "fit": partial(ratereg.fit, f"y ~ {right}", data),
        "RMST, whole days": partial(survival, f"days ~ {right}", horizon=600),
        "RMST, no ties": partial(survival, f"time ~ {right}", horizon=600),
        "hazard ratio, whole days": partial(hazard, f"days ~ {right}"),
        "hazard ratio, no ties": partial(hazard, f"time ~ {right}"),
        "risk, no ties": risk,
        "cumulative incidence, no ties": partial(risk, competing="competes"),
        "cause-specific ratio, no ties": partial(hazard, f"time ~ {right}", competing="competes"),
        "hazard ratios, three arms, no ties": partial(
            hazard, f"time ~ {right.replace('z', 'arm')}"
        ),
        "ratio metric": partial(ratereg.fit_ratio, f"y ~ {right}", data, denominator="views"),
        "Lee bounds": partial(ratereg.fit_bounds, f"seen ~ {right}", data),
    }
    if p:
        listed["fit and interactions"] = lambda: ratereg.fit(formula, data).interactions()
    return listed


def bytes_per_row(call, n):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / n:.0f}"


def main():
    warnings.simplefilter("ignore", ratereg.RateregWarning)
    describe_machine()
    columns = {"work": list(calls(1000, 1))}
    for p in (0, 5, 20):
        seconds = in_turns(list(calls(10**6, p).values()))
        columns[f"p = {p}"] = [f"{s / seconds[0]:.1f}" for s in seconds]
    for n in (10**6, 4 * 10**6):
        columns[f"bytes, n = {n:,}"] = [bytes_per_row(call, n) for call in calls(n, 5).values()]
    print(tabulate(columns, "keys", "rst", disable_numparse=True))


if __name__ == "__main__":
    main()

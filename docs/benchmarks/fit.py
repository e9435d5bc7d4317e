"""Time the whole call, from frame and formula to estimate and standard error, beside the peers.

Run on Linux: python docs/benchmarks/fit.py. Each tool gets a fresh process for each size.
"""

import itertools
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import describe_machine, median_seconds
from tabulate import tabulate

SIZES = [(500, 5), (2_000, 159), (100_000, 200), (1_000_000, 20)]
LEVELS = 50


def make_data(n, p, levels=0):
    """Centred covariates, as the peers need them; with ``levels``, a string covariate too."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((p, n))
    x -= x.mean(1, keepdims=True)
    z = rng.integers(2, size=n)
    y = x[0] + z * (1 + x[0] ** 2) + rng.standard_normal(n)
    columns = {f"x{k + 1}": column for k, column in enumerate(x)}
    if levels:
        columns["g"] = np.array([f"group {k:02}" for k in range(levels)], object)[
            rng.integers(levels, size=n)
        ]
    return pd.DataFrame({**columns, "z": z, "y": y}), f"y ~ z * ({' + '.join(columns)})"


def fitter(tool):
    """A function from formula and frame to a fit, and one from that to its estimate and error."""
    if tool == "ratereg":
        import ratereg

        return ratereg.fit, lambda res: (res.params, res.bse)
    if tool == "pyfixest":
        import pyfixest

        # By default pyfixest multiplies HC3 by n / (n - k), which the others do not.
        options = {"vcov": "HC3", "ssc": pyfixest.ssc(k_adj=False)}
        return lambda f, d: pyfixest.feols(f, d, **options), lambda res: (res.coef(), res.se())
    import statsmodels.formula.api as smf

    return lambda f, d: smf.ols(f, d).fit(cov_type="HC3"), lambda res: (res.params, res.bse)


def memory(key):
    return 1024 * int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure_here(tool, n, p, levels):
    fit, read = fitter(tool)
    read(fit(*make_data(200, 2)[::-1]))
    data, formula = make_data(n, p, levels)
    # This resets the kernel's record of the peak.
    Path("/proc/self/clear_refs").write_text("5")
    before = memory("VmRSS")
    res = fit(formula, data)
    read(res)
    peak = memory("VmHWM") - before
    # The default fit is timed; the agreement is checked on the method that the peers have.
    estimate, error = read(res.using(estimator="ols", cov_type="HC3") if tool == "ratereg" else res)
    slopes = [name for name in estimate.index if name.startswith("z:g")]
    # The peers' dummies are not centred, so their coefficient is the first level's effect.
    shares = data.g.value_counts(normalize=True).sort_index().iloc[1:] if slopes else []
    effect = estimate["z"] + np.dot(estimate[slopes], shares)
    del res
    seconds = median_seconds(
        lambda: read(fit(formula, data)), least=3 if tool != "statsmodels" else 1
    )
    return [seconds, peak, effect, np.nan if levels else error["z"]]


def output(*command):
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, check=True
    ).stdout


def measure(tool, n, p, levels=0):
    if tool != "estimatr":
        return json.loads(output(sys.executable, __file__, tool, n, p, levels))
    with tempfile.NamedTemporaryFile() as file:
        make_data(n, p)[0].to_numpy(float).T.tofile(file.name)
        return json.loads(output("Rscript", Path(__file__).with_name("lm_lin.R"), file.name, n, p))


def compare(n, p, peers, levels=0):
    ours = measure("ratereg", n, p, levels)
    matrix = 8 * n * (p + max(levels - 1, 0))
    size = f"{n:,} x {p}" + (f" + {levels} levels" if levels else "")
    rows = []
    for tool in ["ratereg", *peers]:
        seconds, peak, *figures = ours if tool == "ratereg" else measure(tool, n, p, levels)
        np.testing.assert_allclose(figures, ours[2:], rtol=1e-8, err_msg=f"{tool} disagrees")
        rows.append(
            [
                size,
                tool,
                f"{seconds:.3g}",
                f"{seconds / ours[0]:.1f}",
                f"{peak / 1e6:,.0f}",
                f"{peak / matrix:.2f}",
            ]
        )
    return rows


def main():
    describe_machine("statsmodels", "pyfixest")
    peers = ["pyfixest", "statsmodels"]
    if shutil.which("Rscript") and "TRUE" in output(
        "Rscript", "-e", "cat(requireNamespace('estimatr'))"
    ):
        peers.append("estimatr")
    rows = [row for n, p in SIZES for row in compare(n, p, peers)]
    rows += compare(1_000_000, 2, ["pyfixest"], LEVELS)
    headers = ["rows x covariates", "tool", "seconds", "over ratereg", "peak MB", "over matrix"]
    print(tabulate(rows, headers, "rst", disable_numparse=True))
    print("All estimates and standard errors agree to 1e-8.\n")

    # In turns, as the machine's speed drifts.
    rounds = [[measure("ratereg", n, 20)[0] for n in (10**5, 10**6, 10**7)] for _ in range(3)]
    times = np.median(rounds, axis=0)
    print(
        "Ten times the rows, from 100,000 x 20: "
        + ", then ".join(f"{b / a:.1f}" for a, b in itertools.pairwise(times))
        + " times the time"
    )
    imports = [
        median_seconds(lambda code=code: output(sys.executable, "-c", code), least=7)
        for code in ("import ratereg", "import statsmodels.api", "pass")
    ]
    ours, theirs = (seconds - imports[2] for seconds in imports[:2])
    print(f"import ratereg: {ours:.2f} s, {ours / theirs:.2f} of import statsmodels.api")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure_here(sys.argv[1], *map(int, sys.argv[2:]))))
    else:
        main()

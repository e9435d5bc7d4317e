"""Each kind of work beside the fastest peer that we know for it, in turns in one process.

Run: python docs/benchmarks/peers.py [part of a row's name]
"""

import sys
import tempfile
from functools import partial

import dask.dataframe as dd
import numpy as np
import polars as pl
import polars_ds
import pyfixest
from common import describe_machine, in_turns
from fit import make_data
from tabulate import tabulate

import ratereg

BLOCK = 16_384


def with_polars_ds(table, names, partition):
    """Lin's estimate with HC3, from one regression in each arm on the centred columns."""
    means = table.select(pl.col(names).mean()).row(0)
    centred = (pl.col(name) - mean for name, mean in zip(names, means, strict=True))
    report = polars_ds.lin_reg_report(*centred, target="y", add_bias=True, std_err="hc3")
    arms = table.partition_by("z") if partition else [table.filter(z=k) for k in (0, 1)]
    arms.sort(key=lambda arm: arm["z"][0])
    control, treated = (arm.select(report.alias("r")).unnest("r").row(-1)[1:3] for arm in arms)
    return treated[0] - control[0], np.hypot(treated[1], control[1])


def with_bare_numpy(data, names):
    """The same from two passes with Gram matrices, and no checks: about the least it can take."""
    columns, z = [data[name].to_numpy() for name in (*names, "y")], data["z"].to_numpy()

    def blocks():
        for start in range(0, len(z), BLOCK):
            for arm in (0, 1):
                rows = start + np.flatnonzero(z[start : start + BLOCK] == arm)
                block = np.ones((len(columns) + 1, len(rows)))
                for column, out in zip(columns, block[1:], strict=True):
                    column.take(rows, out=out, mode="clip")
                yield arm, block

    grams = np.zeros((2, len(columns) + 1, len(columns) + 1))
    for arm, block in blocks():
        grams[arm] += block @ block.T
    inverse, centre = np.linalg.inv(grams[:, :-1, :-1]), grams[:, 0, :-1].sum(0) / len(z)
    slopes, variance = (inverse @ grams[:, :-1, -1:])[..., 0], 0
    for arm, block in blocks():
        solved = inverse[arm] @ block[:-1]
        leverage = np.einsum("il,il->l", solved, block[:-1])
        terms = centre @ solved * (block[-1] - slopes[arm] @ block[:-1]) / (1 - leverage)
        variance += np.einsum("l,l", terms, terms)
    return centre @ (slopes[1] - slopes[0]), np.sqrt(variance)


def default_fit(n, p):
    data, formula = make_data(n, p)
    names, lin = list(data.columns[:p]), ratereg.fit(formula, data, estimator="ols", cov_type="HC3")
    # Which way of splitting the arms is faster depends on the shape.
    ways = [partial(with_polars_ds, pl.from_pandas(data), names, way) for way in (False, True)]
    peers = {
        "polars-ds": ways[np.argmin(in_turns(ways, 3))],
        "bare NumPy": partial(with_bare_numpy, data, names),
    }
    for peer in peers.values():
        np.testing.assert_allclose(peer(), [lin.params["z"], lin.bse["z"]], rtol=1e-8)
    return lambda: ratereg.fit(formula, data).bse, peers


def no_covariates(n=10_000_000):
    data = make_data(n, 1)[0]
    peer = {"pandas' groupby": lambda: data.groupby("z")["y"].agg(["mean", "var", "size"])}
    return lambda: ratereg.fit("y ~ z", data).bse, peer


def clustered(n=1_000_000, p=10, clusters=20_000):
    data, formula = make_data(n, p)
    cluster = np.random.default_rng(1).integers(clusters, size=n)
    data = data.assign(c=cluster, z=cluster % 2)
    peer = {"pyfixest's CRV1": lambda: pyfixest.feols(formula, data, vcov={"CRV1": "c"}).se()}
    return lambda: ratereg.fit(formula, data, cluster="c").bse, peer


def interval(n=5_000, p=10):
    res = ratereg.fit(*make_data(n, p)[::-1])
    test = partial(res.randomization_test, reps=999, seed=0, progress=False)
    return partial(test().conf_int, progress=False), {"our test": test}


def on_dask(folder, files=20, rows=250_000, p=10):
    data, formula = make_data(files * rows, p)
    dd.from_pandas(data, files).to_parquet(folder)
    data = dd.read_parquet(folder)
    return lambda: ratereg.fit(formula, data).bse, {"data.mean()": lambda: data.mean().compute()}


def main(wanted=""):
    describe_machine("polars", "polars-ds", "pyfixest", "dask")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        sizes = [(1_000_000, 5), (1_000_000, 20), (100_000, 200), (10_000_000, 2)]
        work = {f"default fit, {n:,} x {p}": partial(default_fit, n, p) for n, p in sizes}
        work["y ~ z, 10,000,000 rows"] = no_covariates
        work["CR2, 1,000,000 x 10, 20,000 clusters"] = clustered
        work["randomization interval, 5,000 x 10"] = interval
        work["Dask on Parquet, 5,000,000 x 10"] = partial(on_dask, folder)
        for name in (name for name in work if wanted in name):
            ours, peers = work[name]()
            own, *others = in_turns([ours, *peers.values()])
            for peer, seconds in zip(peers, others, strict=True):
                rows.append([name, peer, f"{seconds / own:.2f}"])
    header = ["work", "peer", "ratio"]
    print(tabulate(rows, header, "rst", disable_numparse=True))


if __name__ == "__main__":
    main(*sys.argv[1:])

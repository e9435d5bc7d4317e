"""Fit 50 million rows by 10 covariates from Parquet, on two workers of 1.5 GB each.

Run on Linux: python docs/benchmarks/out_of_core.py. It writes 4.5 GB to a temporary folder.
"""

import re
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from common import describe_machine
from distributed import Client, LocalCluster

import ratereg

FILES, ROWS, COVARIATES = 100, 500_000, 10


def write(k, folder):
    rng = np.random.default_rng(k)
    data = pd.DataFrame(rng.standard_normal((ROWS, COVARIATES))).add_prefix("x")
    data["z"] = rng.integers(2, size=ROWS, dtype="int8")
    data["y"] = data.x0 + data.z * (1 + data.x1) + rng.standard_normal(ROWS)
    data.to_parquet(Path(folder) / f"{k:03}.parquet")
    return (1 + data.x1).mean()


def peak_gb():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def main():
    describe_machine("dask")
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1.5GB"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        truth = np.mean(client.gather(client.map(write, range(FILES), folder=folder)))
        workers, data = set(client.run(peak_gb)), dd.read_parquet(folder)
        start = time.perf_counter()
        res = ratereg.fit(f"y ~ z * ({' + '.join(data.columns[:COVARIATES])})", data)
        middle = time.perf_counter()
        data.mean().compute()
        seconds, scan = middle - start, time.perf_counter() - middle
        peaks = client.run(peak_gb)
    assert set(peaks) == workers, "a worker was restarted"
    assert res.nobs == FILES * ROWS and abs(res.params["z"] - truth) < 4 * res.bse["z"]
    print(f"{res.nobs:,} rows: {seconds:.1f} s, {seconds / scan:.1f} times one data.mean()")
    print(
        f"peak memory: {max(peaks.values()):.2f} GB in a worker, {peak_gb():.2f} GB in the client"
    )
    print(f"estimate {res.params['z']:.5f} ({res.bse['z']:.5f}); true effect {truth:.5f}")


if __name__ == "__main__":
    main()

"""The statistics, on arrays: regressions, estimators, variances, designs and tests.

Each formula is written once, with the stratum as its leading axis, and is used by in-memory fits,
simulations and Dask alike. This subpackage imports `_base` and `solver`, and never pandas.
"""

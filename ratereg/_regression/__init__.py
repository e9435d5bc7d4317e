"""The working models, their two passes over the rows, and the sums that variances need.

Each formula is written once, with the stratum as its leading axis, and is used by in-memory fits,
simulations and Dask alike. This subpackage works on arrays, and never imports pandas.
"""

"""Reads the data into a `Sample`, in memory or on Dask, and applies a method to the sample.

The result is a `FittedExperiment`, whose numbers go to the reports as an `Estimates` record.
"""

"""Turn the user's data and formula into `ModelData`, or raise an error that says what to change.

All code that deals with dtypes, labels, missing values and patsy is in this package, which imports
only from `_base`.
"""

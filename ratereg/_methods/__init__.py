"""The table of estimators, the designs, and the reference distributions.

This subpackage works on arrays and on fitted regressions, and never imports pandas.
"""

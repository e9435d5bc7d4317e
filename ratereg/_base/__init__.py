"""Shared utilities: message helpers, option validation, limits and array routines.

This subpackage knows nothing of estimators or formulas, and imports no other part of ratereg.
"""

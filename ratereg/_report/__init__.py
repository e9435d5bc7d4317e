"""Presentation: summaries, tables, plots and diagnostics.

A report takes `Estimates` records, which hold only data, and learns about the estimand from their
``measure``. Summaries and tables build a `Document`, which the renderers convert to each format.
"""

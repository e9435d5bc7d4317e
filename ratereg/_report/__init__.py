"""The summary, the diagnostics and the diagnostic plots of one fit, and the labels in reports.

A report takes `Estimates`, which hold only data, and learns about the estimand from their
``measure``.
"""

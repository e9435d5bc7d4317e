"""The results objects' common interface, and `table` and `plot_estimates`, which take results.

All refitting for a report happens here, so that the reports receive only finished records.
"""

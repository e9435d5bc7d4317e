"""Many assignments of one experiment: simulation, re-randomization and randomization tests.

Batches of assignments run through the same code as a single fit. This subpackage may import every
other one except `_results`.
"""

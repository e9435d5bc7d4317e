"""Many assignments of one experiment: simulations and randomization tests.

Batches of assignments run through the same code as a single fit.
"""

"""The interface that all results share, and the results of `ratereg.fit_many`."""

"""One module for each public ``fit_*`` function."""
